"""Puts the ending of a run in words. A cause is named only if there is evidence for it."""

from __future__ import annotations

import math
from collections.abc import Callable

from hilbertvi.result import Status
from hilbertvi.solvers.homotopy.path_following import PathFollowing
from hilbertvi.solvers.method import Final
from hilbertvi.solvers.selection import misfit
from hilbertvi.solvers.steps import jumps_between
from hilbertvi.spaces.operators.differences import value_if_defined
from hilbertvi.spaces.product import ProductVector
from hilbertvi.spaces.sets.intersection import members_of
from hilbertvi.spaces.sets.sublevel import Sublevel
from hilbertvi.spaces.space import Vector
from hilbertvi.stopping.attempt import Attempt
from hilbertvi.stopping.judge import LEEWAY
from hilbertvi.stopping.watch import NEAR_ROUNDING

ENDINGS = {
    Status.CONVERGED: "converged",
    Status.ITERATION_LIMIT: "reached the iteration limit",
    Status.STALLED: "stalled",
    Status.STOPPED: "was stopped",
    Status.DIVERGED: "diverged",
    Status.NOT_FINITE: "met a value that is not finite",
}
REMEDIES = {
    Status.ITERATION_LIMIT: "Raise max_iterations, or try another method.",
    Status.STALLED: "Try another start or another method.",
    Status.DIVERGED: "Try another start or another method.",
    Status.NOT_FINITE: "F gave NaN or infinity. Give a start and a set on which F is finite, or a shorter step.",
}
RUNAWAY = 1e4  # times the first size of x
SMALL_FACTOR = 1e-3
PROBE = 1e-3  # of the size of x


def summary(attempt: Attempt) -> str:
    """The ending, with the figures."""
    k, best = attempt.run.iterations, attempt.judge.best
    text = f"{attempt.method!r} {ENDINGS[attempt.status]} "
    text += f"after {k} iteration{'' if k == 1 else 's'}" if k else "at the start"
    if math.isfinite(best.residual):
        text += f": {attempt.certificate.name} residual {best.residual:.2e}, tolerance {best.tolerance:.2e}"
    if best.estimate is not None and math.isfinite(best.estimate):
        text += f", estimated error {best.estimate:.1e}"
    return text + "."


def hidden_factors(x: Vector, error: float | None) -> str:
    """The tolerance is in the norm of the whole product, which a factor in small units hardly enters."""
    if not isinstance(x, ProductVector) or hasattr(x.space, "components") or not error:
        return ""
    for i, part in enumerate(x):
        if 0 < part.norm() < SMALL_FACTOR * x.norm() and error > SMALL_FACTOR * part.norm():
            return (
                f"Factor {i} has the norm {part.norm():.1e}, so that error leaves it with few digits or none. "
                "Unless it should be zero, choose units in which the factors have like sizes."
            )
    return ""


def advice(attempt: Attempt) -> str:
    """The likely cause of a failure, and the remedy."""
    status, reason = attempt.status, attempt.reason
    if complaint := _wrong_subgradient(attempt):  # its cuts are false, and so is whatever was concluded from them
        return complaint
    if isinstance(reason, Final):
        return _sentence(reason)
    if status is Status.NOT_FINITE:
        return REMEDIES[status]
    if status is Status.STALLED and not reason:
        reason = attempt.method.stall_reason
    checks: tuple[Callable[[Attempt], str], ...] = (
        lambda attempt: attempt.certificate.doubt_at(attempt.judge.best.iterate.x),
        _wrong_derivative,
        _ill_conditioned,
        _not_monotone,
        _step_too_long,
        _runs_away,
        _jumps,
        _rounding,
    )
    cause = next((text for check in checks if (text := check(attempt))), REMEDIES[status])
    if status is Status.ITERATION_LIMIT and cause != REMEDIES[status]:
        cause += " Or raise max_iterations."
    return f"{_sentence(reason)} {cause}" if reason else cause


def is_ill_conditioned(attempt: Attempt) -> bool:
    """Whether the residual is small, and the estimate of the error is not."""
    best = attempt.judge.best
    if best.estimate is None or best.residual > max(best.tolerance, 1e-13 * best.units.scale):
        return False
    return best.estimate > attempt.judge.leeway * best.units.length


def _ill_conditioned(attempt: Attempt) -> str:
    best = attempt.judge.best
    if is_ill_conditioned(attempt):
        error = "has no finite estimate" if best.estimate == math.inf else f"is about {best.estimate:.1e}"
        return (
            f"The residual, {best.residual:.1e}, is small, but the error {error}, for a point of norm "
            f"{best.iterate.x.norm():.1e}. The problem is ill-conditioned or has no solution: regularise it, "
            "give the derivative if you have not, or loosen tol."
        )
    return ""


def _rounding(attempt: Attempt) -> str:
    best = attempt.judge.best
    near = best.residual <= min(NEAR_ROUNDING * best.units.scale, LEEWAY**2 * best.tolerance or math.inf)
    if attempt.status is Status.STALLED and near:
        return "Rounding allows this method no better; loosen the tolerance."
    return ""


def _step_too_long(attempt: Attempt) -> str:
    step, pairs = getattr(attempt.method, "step", None), _secants(attempt)
    slope = max((change.norm() / move.norm() for move, change in pairs), default=0.0)
    if isinstance(step, int | float) and step * slope > 1 and attempt.run.problem.family_name != "maximization":
        return f"The step {step:g} is too long, since F has a slope of {slope:.2g}. Shorten it, or leave it out."
    return ""


def _wrong_derivative(attempt: Attempt) -> str:
    F, x = attempt.run.problem.operator, attempt.judge.best.iterate.x
    if F.derivative is None or F.known_affine() or (y := _nearby(attempt)) is None:
        return ""
    move, value = y - x, F(x)
    claimed = F.derivative(x)(move)
    far, near = ((value_if_defined(F, x + t * move) - value) / t for t in (1e-1, 1e-2))
    if (near - claimed).norm() > 1e-2 * near.norm() > 10 * (far - near).norm():
        return "The derivative does not fit F at the best point. Test it with check_derivative."
    return ""


def _wrong_subgradient(attempt: Attempt) -> str:
    sets = [C for C in members_of(attempt.run.problem.feasible_set) if isinstance(C, Sublevel)]
    x = attempt.judge.best.iterate.x
    points = (x, attempt.judge.latest.iterate.x, x - value_if_defined(attempt.run.problem.operator, x)) if sets else ()
    if any(C.falls_along_subgradient(x) for C in sets for x in points if 0 < x.norm() < 1e50):
        return (
            "The function of a Sublevel set falls along its subgradient, which a convex one cannot do. Check the "
            "subgradient's sign, and test it with check_gradient."
        )
    return ""


def _not_monotone(attempt: Attempt) -> str:
    problem = attempt.run.problem
    if attempt.method.stays_feasible or problem.family_name == "maximization":
        return ""
    if not any(move.inner(change) < -1e-4 * move.norm() * change.norm() for move, change in _secants(attempt)):
        return ""
    remedy = "try another start." if misfit(PathFollowing(), problem) else "use PathFollowing()."
    return f"F is not monotone, since ⟨F(x) − F(y), x − y⟩ is negative for two points of this run; {remedy}"


def _runs_away(attempt: Attempt) -> str:
    judge = attempt.judge
    grown = judge.latest.iterate.x.norm() > RUNAWAY * (attempt.start.norm() or judge.gauge.reference or math.inf)
    if grown or attempt.status is Status.DIVERGED:
        return "The points grow without bound, so the problem may have no solution. Check its signs, or bound the set."
    return ""


def _jumps(attempt: Attempt) -> str:
    F, x = attempt.run.problem.operator, attempt.judge.best.iterate.x
    if F.derivative is not None or (y := _nearby(attempt)) is None:
        return ""
    if not jumps_between(lambda v: value_if_defined(F, v), x, y):
        return ""
    remedy = "loosen tol" if attempt.certificate.name == "bound" else "use FSPA()"
    return f"F jumps near the best point. Give its nonsmooth part as nonsmooth=, or {remedy}."


def _nearby(attempt: Attempt) -> Vector | None:
    """A feasible point a little downhill of the best one."""
    problem, x = attempt.run.problem, attempt.judge.best.iterate.x
    value = value_if_defined(problem.operator, x)
    if not (0 < value.norm() < math.inf) or (attempt.method.stays_feasible and not problem.has_prox()):
        return None
    step = PROBE * (x.norm() or attempt.judge.gauge.reference or 1.0) / value.norm()
    y = problem.prox(x - step * value, step) if problem.has_prox() else x - step * value
    return y if (y - x).norm() > 0 else None


def _secants(attempt: Attempt) -> list[tuple[Vector, Vector]]:
    """Moves from the best point to others, with changes of F that stand clear of its rounding."""
    F, x = attempt.run.problem.operator, attempt.judge.best.iterate.x
    value, found = value_if_defined(F, x), []
    for y in (attempt.start, attempt.judge.latest.iterate.x, _nearby(attempt)):
        if y is not None and 1e-6 * x.norm() < (y - x).norm() < math.inf:
            change = value_if_defined(F, y) - value
            if 1e-9 * value.norm() < change.norm() < math.inf:
                found.append((y - x, change))
    return found


def _sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}."
