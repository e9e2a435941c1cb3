"""Nonlinear forms beside scikit-fem, and the counts for degenerate energies, gradient terms and contact."""

import math

import numpy as np
import ufl
from _measure import finish, isolated, least_seconds, spread, target

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS

ENERGIES = {"plastic-torsion": -1.20460600, "bingham": -0.48749205}  # Clarabel's, on 256 × 256 squares
YOUNG, POISSON, RADIUS = 210e9, 0.3, 0.1
STIFFNESS = YOUNG / (1 - POISSON**2)


def jacobian_beside_skfem(cells):
    import skfem
    from skfem.helpers import dot, grad

    mesh = hv.rectangle_mesh(cells)
    V = hv.H1(mesh)
    u = V.interpolate(lambda x: np.sin(3 * x[0]) * x[1])
    area = hv.Functional(V, lambda u: ufl.sqrt(1 + ufl.inner(ufl.grad(u), ufl.grad(u))) * ufl.dx)
    basis = skfem.Basis(skfem.MeshTri(mesh.points.T.copy(), mesh.cells.T.copy()), skfem.ElementTriP1(), intorder=1)
    form = skfem.BilinearForm(lambda a, b, w: w.r * dot(grad(a), grad(b)) - dot(w.g, grad(a)) * dot(w.g, grad(b)))

    def theirs():
        slope = basis.interpolate(u.coefficients).grad
        reciprocal = (1 + (slope**2).sum(axis=0)) ** -0.5
        return form.assemble(basis, r=reciprocal, g=slope * reciprocal**1.5)

    assert abs(theirs() - area.gradient.derivative(u).form_matrix()).max() < 1e-10
    return least_seconds(area.gradient.derivative, u) / least_seconds(theirs)


def solved(name, cells, **options):
    result = hv.solve(PROBLEMS[name].build(PROBLEMS[name].mesh(cells), **options))
    assert result.converged
    return result


def misses_of_hertz(pressure, width, peak, moment_factor):
    """The width is taken from the second moment of the pressure."""
    forces = pressure.space.nodal_measure() * pressure.coefficients
    found = math.sqrt(moment_factor * forces @ (pressure.space.nodes**2).sum(axis=0) / forces.sum())
    return abs(found / width - 1), abs(pressure.coefficients.max() / peak - 1)


def pressed_ball(cells, levels):
    """A quarter of it, under a given approach."""
    mesh = hv.box_mesh(cells, ((0, 0.02),) * 3)
    for reach in 0.02 / np.repeat(2.0 ** np.arange(1, levels + 1), 3):
        mesh = mesh.refined(marked=np.linalg.norm(mesh.points[mesh.cells], axis=2).min(axis=1) < reach)
    V = hv.H1(mesh, mass=0.02**-2, components=3)
    fixed = {"left": [0, None, None], "front": [None, None, 0], "top": [None, -2e-5, None]}
    contact = hv.Contact(V, "bottom", lambda x: (x[0] ** 2 + x[2] ** 2) / (2 * RADIUS), fixed=fixed)
    result = hv.solve(hv.VariationalInequality(hv.Elasticity(V, YOUNG, POISSON), contact))
    assert result.converged
    force = 4 * result.multipliers.space.integrate(result.multipliers)
    width = (3 * force * RADIUS / (4 * STIFFNESS)) ** (1 / 3)
    misses = misses_of_hertz(result.multipliers, width, 1.5 * force / (math.pi * width**2), 2.5)
    return V.dim, result.inner_iterations, misses


def energies():
    target("a Jacobian on 524,288 triangles, over scikit-fem's time", jacobian_beside_skfem(512), 0.5)
    for name, options in ("minimal-surface", {}), ("p-laplace", {"p": 1.5}), ("p-laplace", {"p": 3}):
        results = [solved(name, cells, **options) for cells in (32, 128, 512)]
        errors = [f"{result.solution.l2_error(PROBLEMS[name].solution(**options)):.1e}" for result in results]
        counts = [result.iterations for result in results]
        target(f"{name} {options}: steps {counts}, errors {errors}, {results[-1].seconds:.0f} s", max(counts), 15)


def gradients():
    for name, expected in ENERGIES.items():
        results = [solved(name, cells) for cells in (32, 64, 128, 256)]
        counts, u = [result.iterations for result in results], results[-1].solution
        target(f"{name}: spread of the counts {counts}, {results[-1].seconds:.1f} s on the last", spread(counts), 1.5)
        problem = PROBLEMS[name].build(u.space.mesh)
        energy = (problem.operator(u) + problem.operator(0 * u)).inner(u) / 2
        target(f"{name}: energy", abs(energy + (problem.nonsmooth(u) if problem.nonsmooth else 0) - expected), 1e-6)


def contact():
    results, width = [solved("hertz", cells) for cells in (16, 32, 64)], math.sqrt(8e6 * RADIUS / (math.pi * STIFFNESS))
    misses = misses_of_hertz(results[-1].multipliers, width, 4e6 / (math.pi * width), 4)
    target(f"Hertz in 2D: misses {np.round(misses, 4)} of the width and the peak", max(misses), 0.01)
    counts = [result.inner_iterations for result in results]
    target(f"Hertz in 2D: spread of the inner counts {counts}", spread(counts), 1.5)
    runs = [pressed_ball(cells, 3) for cells in (4, 8, 16)]
    target(f"Hertz in 3D: misses {np.round(runs[-1][2], 4)} with {runs[-1][0]} unknowns", max(runs[-1][2]), 0.05)
    target(f"Hertz in 3D: spread of the inner counts {[run[1] for run in runs]}", spread([r[1] for r in runs]), 1.5)
    (unknowns, count, _), seconds, peak = isolated(pressed_ball, 55, 0)
    target(f"contact with {unknowns:,} unknowns, {count} inner iterations in {seconds:.0f} s: GiB", peak, 8)


if __name__ == "__main__":
    energies()
    gradients()
    contact()
    finish()
