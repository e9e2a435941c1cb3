"""The one loop that runs, watches and stops every method."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hilbertvi.certificates import certificate_for
from hilbertvi.counting import CountedOperator
from hilbertvi.problems.maximization import ConvexMaximization
from hilbertvi.problems.minimization import Minimization
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.progress import Progress
from hilbertvi.result import ConvergenceWarning, Result, Status
from hilbertvi.solvers.homotopy.path_following import PathFollowing
from hilbertvi.solvers.method import Final, Iterate, Method, NotFiniteError, Unbounded
from hilbertvi.solvers.selection import choose_method, misfit
from hilbertvi.spaces.sets.intersection import members_of
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import EPS, describe, require_callable, require_integer, require_nonnegative

WINDOW = 25  # iterations between looks for a stall or a runaway
ANCHOR_ROUNDING = 1e-6  # how closely the projection of a distant anchor onto cuts can be trusted
NEAR_ROUNDING = 1e-6  # of the scale

REMEDIES = {
    Status.ITERATION_LIMIT: "Raise max_iterations, or try another method.",
    Status.STALLED: "Check that the problem has a solution, and that F is monotone (check_monotone).",
    Status.DIVERGED: "The problem may have no solution, F may not be monotone, or a given step may be too long.",
    Status.NOT_FINITE: "F gave NaN or infinity. Give a start and a set on which F is finite, or a shorter step.",
}
ENDINGS = {
    Status.CONVERGED: "converged",
    Status.ITERATION_LIMIT: "reached the iteration limit",
    Status.STALLED: "stalled",
    Status.DIVERGED: "diverged",
    Status.NOT_FINITE: "met a value that is not finite",
}


def solve(
    problem: VariationalInequality,
    method: Method | str | None = None,
    *,
    start: Any = None,
    tol: float = 1e-8,
    atol: float = 0,
    max_iterations: int = 10_000,
    callback: Callable[[int, Any], Any] | None = None,
    progress: bool | None = None,
) -> Result:
    """Runs a method until an optimality residual is at most atol + tol·scale.

    The scale is the residual at zero, so a warm start does not change what `tol` means. A run that
    ends in any other way gives a `ConvergenceWarning`, and its result holds the best point.

    Parameters
    ----------
    method
        A `Method` or its name. By default, the fastest that fits the problem.
    start
        A vector, its coefficients or, on a mesh, a function. By default the feasible point nearest zero.
    callback
        ``callback(k, x)`` sees every iterate, the start first.
    progress
        Whether to show a bar. By default one appears in long runs on a terminal or in a notebook.
    """
    began = time.perf_counter()
    require_problem("problem", problem)
    require_stopping(tol, atol, max_iterations)
    if callback is not None:
        require_callable("callback", callback)
    method = choose_method(problem, method)
    counted = CountedOperator(problem.operator)
    problem = problem._with(operator=counted)
    start = _first_point(problem, method, start)

    # Overflow and NaN end in a status, so NumPy need not warn of them too.
    with np.errstate(all="ignore"), Progress(progress if problem.space._prints else False, repr(method)) as bar:
        certificate = certificate_for(problem, method, start)
        best = Iterate(start, counted(start) if certificate.needs_values else None)
        tolerance = atol + tol * certificate.scale
        watch, inner, status, reason = _Watch(start, certificate.scale), 0, Status.STALLED, ""
        details: dict[str, Any] = {}
        least = math.inf
        problem._tolerance = tolerance / certificate.scale if certificate.scale > 0 else 0.0
        iterates = _iterates(problem, method, best, certificate.needs_values)
        try:
            while True:
                iterate = next(iterates)
                inner += iterate.inner_iterations
                if callback is not None:
                    callback(len(watch.history), iterate.x)
                details.update(iterate.details or {})
                judged = certificate.judged(iterate)
                own = certificate.residual(judged)
                residual = max(own, _parting(iterate.x, judged.x, start) * certificate.scale)
                if residual <= tolerance:
                    own = residual = certificate.confirm(judged, residual, tolerance)
                if method._selects and not watch.history:
                    own = residual = max(residual, math.nextafter(tolerance, math.inf), certificate.scale)
                if (
                    own < least or residual <= tolerance
                ):  # a failed run keeps the witness that is most nearly a solution
                    best, least = judged, own
                bar.show(len(watch.history), "residual {:.1e}, aim {:.1e}", residual, tolerance)
                if ending := watch.record(iterate._replace(value=judged.value), residual, tolerance, max_iterations):
                    status = ending
                    break
        except StopIteration as end:
            reason = end.value or "the method has no further iterate"
            status = Status.DIVERGED if isinstance(reason, Unbounded) else status
        except (NotFiniteError, OverflowError, FloatingPointError):
            status = Status.NOT_FINITE
        residual = watch.least if watch.least < math.inf else math.nan
        multipliers = certificate.multipliers(best) if math.isfinite(residual) else None
        doubt = problem._doubt(best.x, best.value, start, certificate.scale) if status is Status.CONVERGED else ""

    result = Result(
        solution=best.x,
        status=status,
        method=method,
        iterations=len(watch.history) - 1,
        inner_iterations=inner,
        evaluations=counted.count,
        residual=residual,
        tolerance=tolerance,
        scale=certificate.scale,
        certificate=certificate.name,
        history=tuple(watch.history),
        _multipliers=multipliers,
        _sets=members_of(problem.feasible_set),
        details=details | ({"doubt": doubt} if doubt else {}),
        error_bound=certificate.error_bound(residual),
        objective=_objective(problem, best.x) if math.isfinite(residual) else None,
        assumptions=_assumptions(problem, method),
        message=_message(method, status, reason, watch, certificate.name, tolerance, certificate.scale)
        + _advice(problem, method, status)
        + f" {doubt}" * bool(doubt),
        seconds=time.perf_counter() - began,
    )
    if (doubt or not result.converged) and problem.space._prints:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


def require_problem(name: str, problem: Any) -> None:
    if not isinstance(problem, VariationalInequality):
        raise TypeError(f"{name} must be a problem, such as VariationalInequality(F, C), not {describe(problem)}")


def require_stopping(tol: float, atol: float, max_iterations: int) -> None:
    require_nonnegative("tol", tol)
    require_nonnegative("atol", atol)
    require_integer("max_iterations", max_iterations, 0)


def _parting(x: Vector, witness: Vector, start: Vector) -> float:
    """A witness can be a solution while the iterate is still on its way to another."""
    if witness is x:
        return 0.0
    return (x - witness).norm() / (max(x.norm(), witness.norm(), 1e-2 * start.norm()) or 1.0) - ANCHOR_ROUNDING


def _first_point(problem: VariationalInequality, method: Method, given: Any) -> Vector:
    C, maximizing = problem.feasible_set, problem._kind == "maximization"
    if given is None and maximizing:
        raise ValueError("a ConvexMaximization needs start=, since what is found depends on it. Or use multistart.")
    start = (
        (method._start(problem) or _default_start(problem)) if given is None else problem.space._coerce("start", given)
    )
    if (maximizing or method._feasible) and C.offers("project"):
        nearest = C.project(start)
        start = start if (nearest - start).norm() == 0 else nearest
    problem._check_start(start)
    return start


def _default_start(problem: VariationalInequality) -> Vector:
    splitting = problem.feasible_set._splitting()
    if problem.feasible_set.offers("project"):
        return problem.feasible_set.project(problem.space.zero())
    return problem.space.zero() if splitting is None else splitting.simple.project(problem.space.zero())


def _iterates(problem: VariationalInequality, method: Method, first: Iterate, needs_values: bool) -> Iterator[Iterate]:
    """The start, then the method's points with F at each. A method may yield the start itself, or not."""
    yield first
    source, fresh = iter(method.iterate(problem, first.x)), True
    while True:
        try:
            iterate = next(source)
        except StopIteration as end:
            return end.value
        if not isinstance(iterate, Iterate):
            raise TypeError(f"{method!r} must yield Iterate(x), not {describe(iterate)}")
        if not (fresh and iterate.x is first.x and iterate.multipliers is None):
            known = iterate.value is not None or iterate.witness is not None or not needs_values
            yield iterate if known else iterate._replace(value=problem.operator(iterate.x))
        fresh = False


class _Watch:
    """Keeps the residuals, and says when a run has ended."""

    def __init__(self, start: Vector, scale: float) -> None:
        self._scale, self._last_gain = scale, 0
        self.history: list[float] = []
        self.least, self._mark, self._least_at_mark, self._reach = math.inf, start, math.inf, start.norm()

    def record(self, iterate: Iterate, residual: float, tolerance: float, max_iterations: int) -> Status | None:
        k = len(self.history)
        self.history.append(residual)
        # A box clips an infinite F to a finite residual, so at the ends of a run F itself is looked at.
        if not math.isfinite(residual) or ((k == 0 or residual <= tolerance) and not _is_finite(iterate.value)):
            return Status.NOT_FINITE
        self.least = min(self.least, residual)
        if residual <= tolerance:
            return Status.CONVERGED
        if k == 1:
            self._reach = max(self._reach, iterate.x.norm(), self.history[0])
        if k > 1 and residual > 1e15 * max(self.history[:2]):
            return Status.DIVERGED
        if k and k % WINDOW == 0:
            size, moved, improved = (
                iterate.x.norm(),
                (iterate.x - self._mark).norm(),
                self.least < 0.999 * self._least_at_mark,
            )
            if not _is_finite(iterate.value):
                return Status.NOT_FINITE
            if not improved and EPS * size > self._reach:
                return Status.DIVERGED
            self._last_gain = k if improved else self._last_gain
            in_noise = self.least <= NEAR_ROUNDING * self._scale and k > 1.5 * self._last_gain + 200
            if in_noise or (not improved and moved <= 1e-13 * size):
                return Status.STALLED
            self._mark, self._least_at_mark = iterate.x, self.least
        return Status.ITERATION_LIMIT if k >= max_iterations else None


def _is_finite(value: Vector | None) -> bool:
    return value is None or math.isfinite(value.norm())


def _objective(problem: VariationalInequality, x: Vector) -> float | None:
    if not isinstance(problem, Minimization | ConvexMaximization):
        return None
    return float(problem.objective(x)) + (problem.nonsmooth.value(x) if problem.nonsmooth else 0.0)


def _assumptions(problem: VariationalInequality, method: Method) -> tuple[str, ...]:
    notes = [
        method.assumes,
        *problem.feasible_set._caveats(),
        *(problem.nonsmooth._caveats() if problem.nonsmooth else ()),
    ]
    if isinstance(problem, Minimization):
        notes.append("the objective is convex, or else the solution is only a stationary point")
    return tuple(dict.fromkeys(note for note in notes if note))


def _advice(problem: VariationalInequality, method: Method, status: Status) -> str:
    if status is Status.CONVERGED:
        return " The point is stationary." * (problem._kind == "maximization")
    if status is Status.NOT_FINITE or method._feasible or problem.operator.monotone or misfit(PathFollowing(), problem):
        return ""
    return " If F is not monotone, use PathFollowing()."


def _message(
    method: Method, status: Status, reason: str, watch: _Watch, kind: str, tolerance: float, scale: float
) -> str:
    k = len(watch.history) - 1
    text = f"{method!r} {ENDINGS[status]} " + (f"after {k} iteration{'s' * (k != 1)}" if k else "at the start")
    if watch.least < math.inf:
        text += f": {kind} residual {watch.least:.2e}, tolerance {tolerance:.2e}"
    if status is Status.CONVERGED:
        return text + "."
    if isinstance(reason, Final):
        return f"{text}. {reason[:1].upper()}{reason[1:]}."
    if status is Status.STALLED and watch.least <= NEAR_ROUNDING * scale:
        return f"{text}. Rounding allows no better; loosen tol, or rescale F so that F′ is of order one."
    if status is Status.STALLED and not reason:
        reason = method._on_stall
    return f"{text}. {reason[:1].upper() + reason[1:] + '. ' if reason else ''}{REMEDIES[status]}"
