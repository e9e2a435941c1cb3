"""Mesh independence and linear cost on the three problems in L²(0, 1)."""

import functools
import warnings

from _measure import finish, isolated, least_seconds, spread, target

import hilbertvi as hv
from hilbertvi.catalogue import MAIN_PROBLEMS, PROBLEMS

CELLS = (64, 256, 1024, 4096, 16384)
WIDE_RANGE = (50, 256, 1024, 4096, 65536)
RULES = ((1, "gauss"), (2, "gauss"), (5, "gauss"), (2, "trapezoid"), (4, "lobatto"))


def counts(name, cells, grading=2, space="l2", degree=0, **options):
    entry, meshes = PROBLEMS[name], [hv.interval_mesh(n, grading=grading) for n in cells]
    build = lambda mesh: entry.build(mesh, degree, space)
    study = hv.refinement_study(build, meshes, hv.Extragradient(), start=entry.start, **options)
    return [level.iterations if level.converged else f">{level.iterations}" for level in study.levels]


def solved(name, cells):
    entry = PROBLEMS[name]
    assert hv.solve(entry.build(hv.interval_mesh(cells)), start=entry.start).converged


def evaluations(problem, plain=False, start=None):
    F = problem.operator
    result = hv.solve(hv.VariationalInequality(F.__call__, problem.feasible_set) if plain else problem, start=start)
    assert result.converged
    return result.evaluations


def tracking(H):
    """The problem of the README."""
    K = hv.Volterra(H)
    F = 0.05 * hv.Identity(H) + K.adjoint @ (K - K.codomain.project(1.0))
    return hv.VariationalInequality(F, hv.Preimage(K, hv.Box(K.codomain, -0.6, 0.6)))


def on_quadrature():
    meshes = [hv.interval_mesh(n, grading=grading) for grading in (1, 2) for n in WIDE_RANGE]

    def flat(name, problems, **options):
        found = [evaluations(problem, **options) for problem in problems]
        target(f"{name}: most of the evaluations {found}", max(found), 60)
        target("       their spread", spread(found), 1.5)

    volterra = PROBLEMS["volterra"].build
    for parameters in ({}, {"rho": 0.01}, {"rho": 0.2}, {"bound": 0.3}, {"bound": 0.85}, {"rho": 0.01, "bound": 0.85}):
        flat(f"volterra {parameters}, 2 points", (volterra(mesh, 1, "quadrature", **parameters) for mesh in meshes))
    for points in (1, 3, 5):
        flat(f"volterra, {points} points", (volterra(mesh, points - 1, "quadrature") for mesh in meshes))
    flat("volterra as a lambda, 2 points", (volterra(mesh, 1, "quadrature") for mesh in meshes), plain=True)
    for rule in RULES:
        flat(f"the README's problem, {rule}", (tracking(hv.Quadrature(mesh, *rule)) for mesh in meshes))
    for name in MAIN_PROBLEMS:
        entry = PROBLEMS[name]
        build = functools.partial(entry.build, degree=1, space="quadrature")
        if name != "volterra":
            flat(f"{name}, 2 points", map(build, meshes), start=entry.start)
        found = [count for grading in (1, 2) for count in counts(name, WIDE_RANGE, grading, "quadrature", 1)]
        target(f"{name}, 2 points: spread of Extragradient's counts {found}", spread(found), 1.15)
        ratios = []
        for mesh in (mesh for mesh in meshes if mesh.num_cells <= 256):
            x = hv.solve(build(mesh), start=entry.start).solution
            bound = hv.estimate_error(build, mesh, x)
            assert bound.guaranteed
            ratios.append(bound.value / x.l2_error(entry.solution()))
        print(f"       guaranteed bound ÷ error, up to 256 cells: {min(ratios):.3f} to {max(ratios):.3f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", hv.ConvergenceWarning)
    for name in ("integral-operator", "unit-ball"):
        found = counts(name, CELLS)
        target(f"{name}: spread of Extragradient's counts {found}", spread(found), 1.1)
        print(
            "       Euclidean, 8 to 64 cells:",
            counts(name, (8, 16, 32, 64), geometry="euclidean", max_iterations=10**5),
        )
    for name in MAIN_PROBLEMS:
        _, seconds, peak = isolated(solved, name, 2**20)
        target(f"{name}: GiB on 2^20 cells ({seconds:.1f} s)", peak, 2)
        small, large = (least_seconds(solved, name, n, repeats=5) for n in (2**14, 2**18))
        target(f"{name}: time for 16 times the cells ({small:.3f} s, {large:.3f} s)", large / small, 24)
    for parameters in ({}, {"rho": 0.01}, {"bound": 0.3}, {"bound": 0.85}, {"degree": 1}):
        for plain in (False, True):
            meshes = map(hv.interval_mesh, (256, 1024, 4096, 16384, 65536))
            found = [evaluations(PROBLEMS["volterra"].build(mesh, **parameters), plain) for mesh in meshes]
            target(
                f"volterra {parameters}, {'lambda' if plain else 'operators'}: spread of {found}", spread(found), 1.5
            )
    on_quadrature()
    finish()
