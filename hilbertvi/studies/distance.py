"""The distance from an iterate to the solution on its own mesh, which a study can follow."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hilbertvi.driver import solve_quietly
from hilbertvi.problems.maximization import ConvexMaximization
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.result import ConvergenceWarning, Result, Status
from hilbertvi.solvers.anchored.tikhonov import Tikhonov
from hilbertvi.solvers.method import Method
from hilbertvi.spaces.space import V, Vector
from hilbertvi.stopping.options import Options
from hilbertvi.studies.level import Curve, finite_values

TOLERANCES = (1e-11, 1e-8, 1e-5)  # the first that can be met is used
NEAREST_TOLERANCE = 1e-8  # for the solution nearest the start: the default of `solve`
SAME = 1000  # times tol: the relative distance within which two solves have found the same solution
NEARER = 10  # a run has found another solution if it ends so many times nearer to that one
MAX_ITERATIONS = 2000  # limits the cost of each tolerance that cannot be met

# `track` as a study takes it: the entry "distance" may be True in place of a function.
StudyTrack = Mapping[str, Callable[[V], float] | bool] | bool | None


def with_distance(
    track: StudyTrack[Vector], problem: VariationalInequality, start: object
) -> tuple[Any, Distance | None]:
    """`track` as `solve` takes it, and the `Distance` that True asks for, alone or as the entry "distance"."""
    named = {"distance": True} if track is True else track
    if isinstance(named, Mapping) and named.get("distance") is True:
        return {**named, "distance": (distance := Distance(problem, start))}, distance
    return track, None


class Distance:
    """Gives the relative distance from each iterate of one run to the solution that is nearest the start."""

    def __init__(self, problem: VariationalInequality, start: object) -> None:
        self._problem = problem = problem.equivalent or problem
        first = problem.space.zero() if start is None else problem.space.as_vector("start", start)
        for tol in TOLERANCES:
            if (found := self._solved(None, start, tol)).converged:
                break
        else:
            message = f"distances are to a point that may not be a solution: {found.message}"
            warnings.warn(message, ConvergenceWarning, 2)
        self._tol, self._may_have_others = max(tol, NEAREST_TOLERANCE), not problem.operator.strong_monotonicity
        self._solution = self._nearest(found.solution, first)
        self._may_have_others &= found.converged
        # As for `tol`, the start stands for a solution that is zero.
        size = self._solution.norm()
        self._size = (size if size > NEAREST_TOLERANCE * first.norm() else first.norm()) or 1.0
        self._last, self._steps = first, list[float]()

    def __call__(self, x: Vector) -> float:
        if self._may_have_others:
            self._steps.append(self._between(x, self._last))
            self._last = x
        return self._between(x, self._solution)

    def to_another_solution(self, result: Result, tol: float) -> Curve:
        """If the run has ended at another solution, a bound on each iterate's distance to that one. Else nothing.

        The iterates are not kept, so the bound is the length of the path that remained.
        """
        x, same = self._last, SAME * self._tol
        if not self._may_have_others or result.status not in (Status.CONVERGED, Status.STOPPED):
            return ()
        if not self._between(x, self._solution) > max(same, NEARER * tol):
            return ()
        own = self._solved(None, x, self._tol)
        rest = self._between(x, own.solution)
        if not own.converged or self._between(own.solution, self._solution) <= max(same, NEARER * rest):
            return ()
        steps = np.append(self._steps[1:], 0)
        return finite_values((rest + np.cumsum(steps[::-1])[::-1]).tolist())

    def _between(self, x: Vector, y: Vector) -> float:
        return (x - y).norm() / self._size

    def _nearest(self, solution: Vector, first: Vector) -> Vector:
        problem, anchored = self._problem, Tikhonov(center=first)
        if not self._may_have_others or problem.operator.monotone is False or anchored.why_unsupported(problem):
            return solution
        if isinstance(problem, ConvexMaximization):
            return solution
        nearest = self._solved(anchored, solution, NEAREST_TOLERANCE)
        differs = (nearest.solution - solution).norm() > SAME * NEAREST_TOLERANCE * max(solution.norm(), first.norm())
        is_nearer = (nearest.solution - first).norm() < (solution - first).norm()
        return nearest.solution if nearest.converged and differs and is_nearer else solution

    def _solved(self, method: Method | None, start: object, tol: float) -> Result:
        return solve_quietly(self._problem, method, start, Options(tol=tol, max_iterations=MAX_ITERATIONS))
