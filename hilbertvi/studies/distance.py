"""The distance from an iterate to the solution on its own mesh, which a study can follow."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from hilbertvi.driver import solve_quietly
from hilbertvi.problems.maximization import ConvexMaximization
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.result import ConvergenceWarning, Result
from hilbertvi.solvers.anchored.tikhonov import Tikhonov
from hilbertvi.solvers.method import Method
from hilbertvi.spaces.space import V, Vector
from hilbertvi.stopping.options import Options

TOLERANCES = (1e-11, 1e-8, 1e-5)  # the first that can be met is used
NEAREST_TOLERANCE = 1e-8  # for the solution nearest the start: the default of `solve`
SAME = 1e-5  # relative distance within which two methods have found the same solution
MAX_ITERATIONS = 2000  # limits the cost of each tolerance that cannot be met

# `track` as a study takes it: the entry "distance" may be True in place of a function.
StudyTrack = Mapping[str, Callable[[V], float] | bool] | bool | None


def with_distance(track: StudyTrack[Vector], problem: VariationalInequality, start: object) -> Any:
    """`track` as `solve` takes it. True, alone or as the entry "distance", stands for the relative distance."""
    if track is True:
        return {"distance": _distance(problem, start)}
    if isinstance(track, Mapping) and track.get("distance") is True:
        return {**track, "distance": _distance(problem, start)}
    return track


def _distance(problem: VariationalInequality, start: object) -> Callable[[Vector], float]:
    problem = problem.equivalent or problem
    first = problem.space.zero() if start is None else problem.space.as_vector("start", start)
    solution = _nearest_solution(problem, first, start)
    # As for `tol`, the start stands for a solution that is zero.
    size = solution.norm() if solution.norm() > NEAREST_TOLERANCE * first.norm() else first.norm()
    return lambda x: (x - solution).norm() / (size or 1.0)


def _nearest_solution(problem: VariationalInequality, first: Vector, start: object) -> Vector:
    for tol in TOLERANCES:
        if (found := _quietly(problem, None, start, tol)).converged:
            break
    else:
        warnings.warn(f"distances are to a point that may not be a solution: {found.message}", ConvergenceWarning, 2)
    anchored, solution = Tikhonov(center=first), found.solution
    if problem.operator.strong_monotonicity or problem.operator.monotone is False or anchored.why_unsupported(problem):
        return solution
    if isinstance(problem, ConvexMaximization):
        return solution
    nearest = _quietly(problem, anchored, solution, NEAREST_TOLERANCE)
    differs = (nearest.solution - solution).norm() > SAME * max(solution.norm(), first.norm())
    is_nearer = (nearest.solution - first).norm() < (solution - first).norm()
    return nearest.solution if nearest.converged and differs and is_nearer else solution


def _quietly(problem: VariationalInequality, method: Method | None, start: object, tol: float) -> Result:
    return solve_quietly(problem, method, start, Options(tol=tol, max_iterations=MAX_ITERATIONS))
