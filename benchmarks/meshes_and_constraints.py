"""What an unstructured mesh, and constraints beyond a box, cost beside the plain case. With the default install."""

import os
import sys
import time
from operator import itemgetter
from pathlib import Path

import numpy as np
import ufl
from _measure import finish, least_seconds, spread, target
from peers.meshes import jittered

import hilbertvi as hv
from hilbertvi.catalogue.obstacles import hemisphere

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from two_bodies import curved, flat, on_a_plane, pressed

os.environ["HILBERTVI_CHOLMOD"] = "0"


def obstacle(mesh):
    if mesh.dim == 2:
        return hemisphere(mesh)
    V = hv.H1(mesh, dirichlet=True)
    return hv.VariationalInequality(hv.EllipticOperator(V), hv.Box(V, lambda x: 0.6 - (x**2).sum(axis=0) / 4))


def inner_count(make_mesh, *arguments):
    result = hv.solve(obstacle(make_mesh(*arguments)), tol=1e-6)
    assert result.converged
    return result.inner_iterations


def against_a_grid(n, dim):
    """Making the `Mesh`, assembling and solving are all timed."""
    points, cells = jittered(n, dim, hole=dim == 2)
    grid, bounds = hv.rectangle_mesh if dim == 2 else hv.box_mesh, [(-2, 2)] * dim
    ours = least_seconds(inner_count, hv.Mesh, 4 * points - 2, cells, repeats=2)
    plain = least_seconds(inner_count, grid, round(len(points) ** (1 / dim)) - 1, bounds, repeats=2)
    target(
        f"{dim}D obstacle, {len(points)} points: time over a grid's ({ours:.2f} s, {plain:.2f} s)", ours / plain, 2.5
    )


def on_threads(count, n):
    """The seconds for the obstacle with a hole, and its answer."""
    os.environ["NUMBA_NUM_THREADS"] = str(count)
    points, cells = jittered(n, hole=True)
    began = time.perf_counter()
    answer = hv.solve(hemisphere(hv.Mesh(4 * points - 2, cells)), tol=1e-6).solution.coefficients
    del os.environ["NUMBA_NUM_THREADS"]
    return time.perf_counter() - began, answer


def pressed_block(n, bound):
    V = hv.H1(hv.box_mesh(n), components=3)
    gap = lambda x: 0.05 * ((x[0] - 0.5) ** 2 + (x[2] - 0.5) ** 2)
    contact = hv.Contact(V, "bottom", gap, fixed={"top": [0.004, -0.01, 0.002]})
    friction = hv.Friction(V, "bottom", bound) if bound else None
    assert hv.solve(hv.VariationalInequality(hv.Elasticity(V, 1e3, 0.3), contact, nonsmooth=friction)).converged


def box(V):
    return hv.VariationalInequality(hv.EllipticOperator(V) - V.load(4), hv.Box(V, upper=0.2))


def integrals(V):
    planes = hv.Hyperplane(V.load(1), 0.1), hv.HalfSpace(V.load(lambda x: x[0]), 0.045)
    return hv.VariationalInequality(hv.EllipticOperator(V) - V.load(4), hv.Intersection(hv.Box(V, upper=0.2), *planes))


def sparsity(V):
    F = hv.EllipticOperator(V) - V.load(lambda x: 4 * np.sin(6 * x[0]))
    return hv.VariationalInequality(F, V, nonsmooth=hv.L1Norm(V, 1))


def membranes(V):
    W, loads = hv.ProductSpace(V, V), [V.load(lambda x: 9 * x[0]), V.load(3)]
    F = hv.WeakForm(W, lambda u, v: ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx) - W.vector(loads)
    gap = hv.LinearOperator(W, V, lambda u: u[1] - u[0], lambda v: W.vector([-v, v]))
    return hv.VariationalInequality(F, hv.Preimage(gap, hv.Box(V, lower=0)))


def solved(build, points, cells):
    assert hv.solve(build(hv.H1(hv.Mesh(points, cells), dirichlet=True))).converged


def state_bound_iterations(n):
    V = hv.H1(hv.Mesh(*jittered(n, hole=True)), dirichlet=True)
    goal, bounds = lambda x: 10 * np.sin(np.pi * x[0]) * x[1], hv.Box(V, upper=1)
    result = hv.solve(hv.OptimalControl(hv.EllipticOperator(V), hv.L2(V.mesh), goal, cost=1e-3, state_bounds=bounds))
    assert result.converged
    return result.iterations


def in_contact(build, *arguments):
    assert hv.solve(build(*arguments)).converged


def against_a_plane(dim, n):
    """Two blocks beside one of their joint size. Meshes, rows and assembly are all timed."""
    finer, coarser, repeats = n + n // 7, n - n // 7, 3 if n**dim < 10_000 else 1
    grids = [(n, n, "nodes"), (finer, coarser, "nodes"), (coarser, finer, "dual mortar"), (coarser, finer, "mortar")]
    for name, *loading in ("whole contact", flat, False), ("partial contact that holds the body", curved, True):
        plane = least_seconds(in_contact, on_a_plane, dim, n, *loading, repeats=repeats)
        for rows in grids:
            seconds = least_seconds(in_contact, pressed, dim, *rows, *loading, repeats=repeats)
            target(f"{dim}D blocks {rows}, {name}: time over a plane's ({plane:.2f} s)", seconds / plane, 5)


if __name__ == "__main__":
    for size in (256, 2), (512, 2), (1000, 2), (48, 3):
        against_a_grid(*size)
    (one, first), (two, second) = (
        min((on_threads(count, 1000) for _ in range(2)), key=itemgetter(0)) for count in (1, 2)
    )
    assert (first == second).all()
    target(f"10⁶ points: time on two threads over that on one ({two:.2f} s, {one:.2f} s)", two / one, 1 / 1.3)
    for n in 8, 16, 32:
        smooth = least_seconds(pressed_block, n, 0)
        for bound in 0.3, 1, 3:
            rough = least_seconds(pressed_block, n, bound, repeats=2)
            target(f"friction of {bound} on {n}³ bricks: time over none's ({rough:.2f} s)", rough / smooth, 2)
    meshes = (jittered(n, hole=True) for n in (144, 256, 512, 1000))
    counts = [inner_count(hv.Mesh, 4 * points - 2, cells) for points, cells in meshes]
    target(f"inner counts from 2e4 to 1e6 unknowns {counts}", spread(counts), 1.3)
    for n in 32, 63, 128, 256:
        mesh = jittered(n, hole=True)
        alone = least_seconds(solved, box, *mesh)
        for build in integrals, sparsity, membranes:
            target(f"{build.__name__} on mesh {n}: time over the box's", least_seconds(solved, build, *mesh) / alone, 5)
    counts = [state_bound_iterations(n) for n in (32, 64, 128, 256)]
    target(f"state bounds: iterations {counts}", spread(counts), 1.5)
    for size in (2, 24), (2, 222), (3, 7), (3, 31):
        against_a_plane(*size)
    finish()
