"""Mesh independence and linear cost on the three problems in L²(0, 1)."""

import warnings

from _measure import finish, isolated, least_seconds, spread, target

import hilbertvi as hv
from hilbertvi.catalogue import MAIN_PROBLEMS, PROBLEMS

CELLS = (64, 256, 1024, 4096, 16384)


def counts(name, cells, **options):
    entry, meshes = PROBLEMS[name], [hv.interval_mesh(n, grading=2) for n in cells]
    study = hv.refinement_study(entry.build, meshes, hv.Extragradient(), start=entry.start, **options)
    return [level.iterations if level.converged else f">{level.iterations}" for level in study.levels]


def solved(name, cells):
    entry = PROBLEMS[name]
    assert hv.solve(entry.build(hv.interval_mesh(cells)), start=entry.start).converged


def volterra_evaluations(cells, plain, **parameters):
    problem = PROBLEMS["volterra"].build(hv.interval_mesh(cells), **parameters)
    F = problem.operator
    result = hv.solve(hv.VariationalInequality((lambda u: F(u)) if plain else F, problem.feasible_set))
    assert result.converged
    return result.evaluations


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
    for parameters in ({}, {"rho": 0.01}, {"bound": 0.3}, {"bound": 0.85}, {"degree": 1}, {"space": "quadrature"}):
        for plain in (False, True):
            found = [volterra_evaluations(n, plain, **parameters) for n in (256, 1024, 4096, 16384, 65536)]
            target(
                f"volterra {parameters}, {'lambda' if plain else 'operators'}: spread of {found}", spread(found), 1.5
            )
    finish()
