"""`solve`: chooses a method, runs it under one judge, and reports."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hilbertvi.problems.maximization import ConvexMaximization
from hilbertvi.problems.minimization import Minimization
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.progress import Progress
from hilbertvi.result import ConvergenceWarning, Result, Status
from hilbertvi.solvers.homotopy.path_following import PathFollowing
from hilbertvi.solvers.method import Final, Method
from hilbertvi.solvers.run import Run
from hilbertvi.solvers.selection import choose_method, misfit
from hilbertvi.spaces.kernels.linear.solver import recorded_fallbacks
from hilbertvi.spaces.sets.abilities.caveats import caveats_of
from hilbertvi.spaces.sets.abilities.charted import chart_of
from hilbertvi.spaces.sets.abilities.splittable import splitting_of
from hilbertvi.spaces.sets.intersection import members_of
from hilbertvi.spaces.sets.overshoot import overshoots
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import describe, require_integer, require_nonnegative
from hilbertvi.spaces.warm_starts import remembering
from hilbertvi.stopping import diagnosis
from hilbertvi.stopping.attempt import Attempt
from hilbertvi.stopping.observer import Observer

MOST_FALLBACK_WEIGHTS = 600  # for which path following takes some seconds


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
    track: Mapping[str, Callable[[Any], float]] | bool | None = None,
    stop: Callable[[int, Any], Any] | None = None,
    iterations: int | None = None,
    max_seconds: float | None = None,
) -> Result:
    """Runs a method until its point is within about tol·‖x‖ of a solution, or its residual is at most atol.

    `stop`, `iterations` and `max_seconds` end it with the status ``"stopped"``, at its last iterate. A run that
    ends in any other way gives a `ConvergenceWarning`, and its result holds the best point.

    Parameters
    ----------
    method
        A `Method` or its name. By default, the fastest that fits the problem.
    start
        A vector, its coefficients or, on a mesh, a function. By default the feasible point nearest zero.
    tol
        Relative to the solution, or to the start if the solution is zero. Units do not change what it means.
    atol
        With ``tol=0`` the run is a plain test of the residual, as in published tables.
    callback
        ``callback(k, x)`` sees every iterate, the start first.
    progress
        Whether to show a bar. By default one appears in long runs on a terminal or in a notebook.
    track
        Functions of x by name, or True for none. `result.trace` then holds their values at every iterate, with
        ``"residual"`` and the method's own ``"evaluations"``, ``"projections"`` and ``"seconds"`` so far.
    stop
        The run ends when ``stop(k, x)`` is true, unless it has converged before.
    iterations
        Exactly so many are taken, with no test for convergence or for a stall, unless the method has no more.
    """
    began = time.perf_counter()
    require_problem("problem", problem)
    require_stopping(tol, atol, max_iterations)
    observer = Observer(callback, track, stop, iterations, max_seconds)
    chosen = choose_method(problem, method)
    limit = max_iterations if iterations is None else iterations
    run = Run(chosen.posed(problem), tol, atol, limit, start is not None, bool(track), iterations is not None)

    # Overflow and NaN end in a status, so NumPy need not warn of them too.
    bar = Progress(progress if problem.space.is_printing else False, repr(chosen))
    with np.errstate(all="ignore"), remembering(), bar:
        if chosen.bears_inexact_values and tol:
            run.problem.allow_inexact_values(tol)
        attempt = Attempt(run, chosen, _first_point(run.problem, chosen, start))
        attempt.carry_out(observer, bar)
        if method is None and _path_following_may_help(attempt):
            attempt = _with_path_following(attempt, start, observer, bar)
        if fallbacks := recorded_fallbacks():
            attempt.run.details["linear_fallbacks"] = fallbacks
        result = _result(attempt, observer, began)
    if (
        "doubt" in result.details or result.status not in (Status.CONVERGED, Status.STOPPED)
    ) and problem.space.is_printing:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


def require_problem(name: str, problem: VariationalInequality) -> None:
    if not isinstance(problem, VariationalInequality):
        raise TypeError(f"{name} must be a problem, such as VariationalInequality(F, C), not {describe(problem)}")


def require_stopping(tol: float, atol: float, max_iterations: int) -> None:
    require_nonnegative("tol", tol)
    require_nonnegative("atol", atol)
    require_integer("max_iterations", max_iterations, 0)


def _first_point(problem: VariationalInequality, method: Method, given: Any) -> Vector:
    C, maximizing = problem.feasible_set, problem.family_name == "maximization"
    if given is not None:
        start = problem.space.as_vector("start", given)
    elif maximizing:
        raise ValueError("a ConvexMaximization needs start=, since what is found depends on it. Or use multistart.")
    else:
        start = method.default_start(problem) or _default_start(problem)
    if (maximizing or method.stays_feasible) and C.offers("project"):
        nearest = C.project(start)
        start = start if (nearest - start).norm() == 0 else nearest
    start = start.defined_as(None)  # an iterate stands for nothing but itself
    problem.check_start(start)
    return start


def _default_start(problem: VariationalInequality) -> Vector:
    if problem.feasible_set.offers("project"):
        return problem.feasible_set.project(problem.space.zero())
    splitting = splitting_of(problem.feasible_set)
    return problem.space.zero() if splitting is None else splitting.simple.project(problem.space.zero())


def _path_following_may_help(attempt: Attempt) -> bool:
    run, problem = attempt.run, attempt.run.problem
    if attempt.status not in (Status.STALLED, Status.DIVERGED) or run.iterations >= run.max_iterations:
        return False
    if attempt.method.stays_feasible or problem.operator.monotone or isinstance(attempt.reason, Final):
        return False
    best = attempt.judge.best
    if best.residual <= 1e-10 * best.units.scale or misfit(PathFollowing(), problem):  # no method would do better
        return False
    chart = chart_of(problem.feasible_set, 1.0)
    return chart is not None and len(chart.center) <= MOST_FALLBACK_WEIGHTS


def _with_path_following(failed: Attempt, start: Any, observer: Observer, bar: Progress) -> Attempt:
    """The attempt to report: that of path following if it converges, and else the first."""
    run, method = failed.run, PathFollowing()
    note = f"{failed.method!r} {diagnosis.ENDINGS[failed.status]} after {run.iterations} iterations"
    attempt = Attempt(run, method, _first_point(run.problem, method, start))
    attempt.carry_out(observer, bar)
    if attempt.status in (Status.CONVERGED, Status.STOPPED):
        run.details["fallback"] = f"{note}, so the run went on with {method!r}."
        return attempt
    run.details["fallback"] = f"{note}, and {method!r} then {diagnosis.ENDINGS[attempt.status]}."
    return failed


def _result(attempt: Attempt, observer: Observer, began: float) -> Result:
    run, certificate, best = attempt.run, attempt.certificate, attempt.judge.best
    problem, x, finite = run.problem, best.iterate.x, math.isfinite(best.residual)
    notes = [diagnosis.summary(attempt), run.details.get("fallback")]
    if attempt.status is Status.STOPPED:
        x = attempt.last_point
        notes.append(f"It ended because {attempt.reason}.")
    elif attempt.status is not Status.CONVERGED:
        notes.append(diagnosis.advice(attempt))
    elif problem.family_name == "maximization":
        notes.append("The point is stationary.")
    elif problem.only_stationary:
        notes.append("The point is stationary: the problem need not be convex, so another start may find a better one.")
    if attempt.status is Status.CONVERGED:
        notes.append(diagnosis.hidden_factors(x, best.estimate))
    if attempt.status is Status.CONVERGED and (doubt := _doubt_about(attempt)):
        notes.append(doubt)
        run.details["doubt"] = doubt
    return Result(
        solution=x,
        status=attempt.status,
        method=attempt.method,
        iterations=run.iterations,
        inner_iterations=run.inner_iterations,
        residual=best.residual,
        tolerance=best.tolerance,
        scale=best.units.scale,
        certificate=certificate.name,
        history=tuple(run.history),
        lazy_multipliers=certificate.multipliers(best.iterate, best.units) if finite else None,
        member_sets=members_of(problem.feasible_set),
        details=run.details,
        error_estimate=best.estimate,
        error_bound=certificate.error_bound(best.residual, best.units),
        objective=_objective(problem, x) if finite else None,
        assumptions=_assumptions(problem, attempt.method),
        message=" ".join(note for note in notes if note),
        evaluations=run.evaluations,
        projections=run.projections,
        trace={name: np.array(values) for name, values in (observer.trace or {}).items()},
        seconds=time.perf_counter() - began,
    )


def _doubt_about(attempt: Attempt) -> str:
    """Why a point that has converged may still not be what the user asked for."""
    problem, best = attempt.run.problem, attempt.judge.best
    doubts = [problem.warning_at(best.iterate.x, best.iterate.value, attempt.start, best.units.scale)]
    doubts.append(attempt.certificate.doubt_at(best.iterate.x))
    if found := list(overshoots(problem.feasible_set, best.iterate.x)):
        attempt.run.details["overshoot"] = max(overshoot.size for overshoot in found)
        doubts += [overshoot.warning for overshoot in found]
    return " ".join(doubt for doubt in doubts if doubt)


def _objective(problem: VariationalInequality, x: Vector) -> float | None:
    if not isinstance(problem, Minimization | ConvexMaximization):
        return None
    return float(problem.objective(x)) + (problem.nonsmooth.value(x) if problem.nonsmooth else 0.0)


def _assumptions(problem: VariationalInequality, method: Method) -> tuple[str, ...]:
    notes = [
        method.assumes,
        *caveats_of(problem.feasible_set),
        *(problem.nonsmooth.discretization_caveats() if problem.nonsmooth else ()),
    ]
    if isinstance(problem, Minimization) and (problem.objective_is_users or problem.only_stationary):
        notes.append("the objective is convex, or else the solution is only a stationary point")
    return tuple(dict.fromkeys(note for note in notes if note))
