"""Adaptive studies: their rates, the sharpness of their bounds, and their cost beside a loop around scikit-fem."""

import time
import warnings

import numpy as np
from _measure import finish, isolated, target

import hilbertvi as hv
from hilbertvi.catalogue import MAIN_PROBLEMS, PROBLEMS
from hilbertvi.catalogue.corners import load_with_multiplier

L_SHAPE = PROBLEMS["l-shape"]
ENERGY = 1.38296883476  # ∫|∇u|² of its solution
FIRST_LEVELS = 3


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hv.ConvergenceWarning)
        return hv.adaptive_study(*arguments, **options)


def l_shape_error(x):
    """By the identity ‖∇(u − x)‖² = ‖∇u‖² − 2∫(f + λ)x + ‖∇x‖², which needs no quadrature at the corner."""
    if x.space.degree > 1:  # the terms of the identity would cancel to below the accuracy of the load
        return L_SHAPE.error_in_h1(x)
    return (ENERGY - 2 * x.space.load(load_with_multiplier).inner(x) + x.inner(x)) ** 0.5


def rate(levels, quantity, dim=1):
    dofs, values = np.log([(level.dofs, level[quantity]) for level in levels]).T
    return -dim * np.polyfit(dofs, values, 1)[0]


def main_problems():
    for name in MAIN_PROBLEMS:
        for degree, accuracy in enumerate((1e-4, 1e-7, 1e-8)):
            entry = PROBLEMS[name]
            build = lambda mesh, entry=entry, degree=degree: entry.build(mesh, degree)
            study = quietly(build, hv.interval_mesh(7), accuracy, exact=entry.solution(), start=entry.start)
            levels, label = study.levels[FIRST_LEVELS:], f"{name}, degree {degree}"
            assert study.reached and all(v.guaranteed and v.estimate >= v.error for v in study.levels)
            found, ratio = rate(levels, "error"), max(level.estimate / level.error for level in levels)
            target(f"{label}, {levels[-1].dofs} unknowns: bound over error", ratio, 1.5)
            target(f"{label}: by how much the rate {found:.2f} is short", degree + 1 - found, 0.1)
            if (name, degree) == ("integral-operator", 2):
                target(f"{label}: unknowns for 1e-8", levels[-1].dofs, 750)


def whole_run(degree, max_dofs):
    """Rows of unknowns, bound, error and seconds so far, and the seconds of one solve on the last mesh."""
    build = lambda mesh: L_SHAPE.build(mesh, degree)
    levels = quietly(build, L_SHAPE.mesh(8), 1e-9, max_dofs=max_dofs).levels
    began = time.perf_counter()
    assert hv.solve(build(levels[-1].mesh)).converged
    once, spent = time.perf_counter() - began, np.cumsum([level.seconds for level in levels])
    return np.column_stack([[(v.dofs, v.estimate, l_shape_error(v.solution)) for v in levels], spent]), once


def loop_with_skfem(max_dofs):
    """Rows of unknowns, error and seconds so far.

    scikit-fem refines, and a residual estimator marks half of its square, as in that library's example 22. Our
    solver starts from its own coarse levels, since scikit-fem gives no transfer between meshes that is quick.
    """
    import skfem
    from skfem.helpers import dot

    from hilbertvi.adapters.skfem import from_skfem, to_skfem
    from hilbertvi.catalogue.corners import load

    inside = skfem.Functional(lambda w: w.h**2 * np.where(w.u > 0, load(w.x), load(w.x).clip(0)) ** 2)
    jumps = skfem.Functional(lambda w: w.h * dot(w.a.grad - w.b.grad, w.n) ** 2)
    mesh, element, rows, spent = to_skfem(L_SHAPE.mesh(8)), skfem.ElementTriP1(), [], 0.0
    squares = np.zeros(0)
    while not rows or rows[-1][0] < max_dofs:
        began = time.perf_counter()
        if rows:
            order = np.argsort(-squares)
            mesh = mesh.refined(order[: np.searchsorted(np.cumsum(squares[order]), squares.sum() / 2) + 1])
        x = hv.solve(L_SHAPE.build(from_skfem(mesh)), tol=1e-6).solution
        u, basis = np.zeros(mesh.nvertices), skfem.Basis(mesh, element, intorder=2)
        u[mesh.interior_nodes()] = x.coefficients
        a, b = (skfem.InteriorFacetBasis(mesh, element, side=side, intorder=1) for side in (0, 1))
        on_facets = np.bincount(a.find, jumps.elemental(a, a=a.interpolate(u), b=b.interpolate(u)), mesh.nfacets)
        squares = inside.elemental(basis, u=basis.interpolate(u)) + on_facets[mesh.t2f].sum(axis=0) / 2
        spent += time.perf_counter() - began
        rows.append((x.space.dim, l_shape_error(x), spent))
    return np.array(rows)


def at(wanted, errors, values):
    return np.exp(np.interp(-np.log(wanted), -np.log(errors), np.log(values)))


if __name__ == "__main__":
    main_problems()
    (ours, once), _, peak = isolated(whole_run, 1, 1_100_000)
    dofs, bounds, errors, seconds = ours[ours[:, 0] >= 1000].T
    target("l-shape: error·√unknowns from 10³ to 10⁶", (errors * dofs**0.5).max(), 4.5)
    target("l-shape: bound over error", (bounds / errors).max(), 2)
    target(f"l-shape: the run's {seconds[-1]:.0f} s over one solve on its last mesh", seconds[-1] / once, 15)
    target("l-shape: GiB", peak, 4)
    peer = isolated(loop_with_skfem, 1_000_000)[0]
    wanted = max(errors[-1], peer[-1, 1])
    theirs = at(wanted, peer[:, 1], peer[:, 2])
    target(
        f"l-shape: our time to an error of {wanted:.2e} over the loop's {theirs:.0f} s",
        at(wanted, errors, seconds) / theirs,
        1,
    )
    quadratic = isolated(whole_run, 2, 100_000)[0][0]
    later = quadratic[quadratic[:, 0] >= 10_000]
    linear = np.exp(np.interp(np.log(later[:, 0]), np.log(dofs), np.log(errors)))
    target("l-shape: the error at degree 2 over that at degree 1, from 10⁴ unknowns", (later[:, 2] / linear).max(), 1)
    levels = quietly(PROBLEMS["fichera"].build, PROBLEMS["fichera"].mesh(4), 1e-9, max_dofs=100_000).levels
    found = rate([level for level in levels if level.dofs > 3000], "estimate", 3)
    target(f"fichera: by how much the rate {found:.2f} of the bound is short of 1", 1 - found, 0.05)
    finish()
