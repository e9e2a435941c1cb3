"""The default method for sparse linear constraints."""

from __future__ import annotations

import itertools
import math
from collections.abc import Generator
from dataclasses import dataclass

from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Constraints, Iterate, Stage, StagedMethod
from hilbertvi.solvers.newton.augmented_lagrangian import CONTRADICTION, multiplier_steps
from hilbertvi.solvers.newton.damped import NewtonStep, damped_newton
from hilbertvi.solvers.newton.lagrangian import Lagrangian
from hilbertvi.solvers.steps import guarded, local_lipschitz
from hilbertvi.spaces.operators.differences import derivative_or_differences
from hilbertvi.spaces.operators.probing import TooDenseError, can_be_probed
from hilbertvi.spaces.qp.feasibility import InfeasibleError
from hilbertvi.spaces.sets.abilities import plane_count_of
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import present

MAX_STEPS = 60
MAX_POLISHES = 4  # after as many steps that were as good as exact, each on a finer scale, more will not help
NEARLY_LINEAR = 1e-5  # the error of the linearisation, relative to F, at which the active constraints are known
MANY_ROWS = 30  # beyond which a set's own projection is slower than a sparse QP


@dataclass(frozen=True, repr=False)
class SequentialQP(StagedMethod):
    """Josephy's Newton method, for a monotone F on a set of linear equalities and inequalities.

    It takes boxes, half-spaces, simplices, their preimages under operators with a sparse form, and any
    intersection or product of those. An iteration linearises F, which need not be symmetric, and has the
    interior-point solver PIQP solve that problem whole. Newton's method on the active constraints then
    removes what the barrier left. If the steps stop gaining, `AugmentedLagrangian` goes on from there.

    F′ must be a matrix, or the space a `Euclidean` one. There a missing matrix is found at one evaluation of
    F for each unknown. `inner_iterations` are PIQP's, and the certificate is ``"kkt"``.
    """

    assumes = "F is monotone and smooth"
    improves_start = True

    def constraints(self, problem: VariationalInequality) -> Constraints:
        return present(problem.structure.rows).splitting

    def why_unsupported(self, problem: VariationalInequality) -> str | None:
        if problem.nonsmooth is not None:
            return "it cannot treat a nonsmooth term"
        if problem.structure.rows is None or not problem.structure.rows.row_count:
            return (
                f"it needs linear constraints with a matrix, beyond mere bounds, which {problem.feasible_set!r} lacks"
            )
        if not (can_be_probed(problem.space) or _has_a_matrix(problem)):
            return "it needs a derivative with a matrix, such as a MatrixOperator"
        return None

    def is_good_default(self, problem: VariationalInequality) -> bool:
        C = problem.feasible_set
        return not C.offers("project") or plane_count_of(C) > MANY_ROWS

    def default_start(self, problem: VariationalInequality) -> Vector:
        return present(problem.structure.rows).clipped(problem.space.zero())

    def stages(self, problem: VariationalInequality) -> list[Stage]:
        return [Stage("sequential-qp", _quadratic_steps), Stage("augmented-lagrangian", _multiplier_steps)]


def _has_a_matrix(problem: VariationalInequality) -> bool:
    if (derivative := problem.operator.derivative) is None:
        return False
    try:
        return derivative(present(problem.structure.rows).clipped(problem.space.zero())).form_matrix() is not None
    except (ArithmeticError, ValueError):  # F need not be defined there
        return False


def _quadratic_steps(problem: VariationalInequality, first: Iterate) -> Generator[Iterate, None, Iterate | str]:
    steps = _RowsSteps(problem)
    x = steps.model.clipped(first.x)
    latest = Iterate(x, problem.operator(x))
    try:
        for point in itertools.islice(damped_newton(latest, steps), MAX_STEPS):
            yield (latest := point)
    except InfeasibleError:
        return CONTRADICTION
    except TooDenseError:
        return first
    return latest


def _multiplier_steps(problem: VariationalInequality, first: Iterate) -> Generator[Iterate, None, str]:
    return multiplier_steps(problem, present(problem.structure.rows).splitting, first.x, first.multipliers)


class _RowsSteps:
    """The `step_from` of `damped_newton`."""

    def __init__(self, problem: VariationalInequality) -> None:
        self.F, self.model = problem.operator, present(problem.structure.rows)
        self._simple = problem.replaced(feasible_set=self.model.splitting.simple)
        self.is_feasible, self._polishes = False, 0

    def __call__(self, point: Iterate, damping: float) -> _Step | None:
        F, x, value = self.F, point.x, point.value
        if damping > 1 or self._polishes >= MAX_POLISHES:  # the first damping only lets the search go further
            return None
        if F.derivative is None:
            derivative = derivative_or_differences(
                F, x, x.norm() or value.norm() / local_lipschitz(self._simple, x, value)
            )
        else:
            derivative = F.derivative(x)
        found = self.model.solve_linearized(x, value, derivative, F.derivative is not None, 100.0**self._polishes)
        if not math.isfinite((move := found.point - x).norm()):
            return None
        end = Iterate(found.point, guarded(F, found.point), found.multipliers, found.iterations)
        size = NEARLY_LINEAR * max(end.value.norm(), value.norm())
        if F.known_affine() or (end.value - value - derivative(move)).norm() <= size:
            self._polishes += 1
            return _Step(self, x, self._polished(end), 0.0)
        return _Step(self, x, end, min(value.inner(move), 0.0) if self.is_feasible else -math.inf)

    def _polished(self, near: Iterate) -> Iterate:
        """After Newton's method on the active constraints, which removes what the barrier has left."""
        lipschitz = local_lipschitz(self._simple, near.x, near.value)
        length = near.x.norm() or near.value.norm() / lipschitz or 1.0
        step = 1 / max(lipschitz, near.value.norm() / length)
        found = Lagrangian(self._simple, self.model.splitting.constraints, near, step, length).polished()
        return near._replace(x=found.x, value=self.F(found.x), multipliers=found.multipliers) if found.settled else near


class _Step(NewtonStep[Iterate]):
    """The slope means nothing until the constraints hold. Until then the descent is −∞, so any finite slope passes."""

    def __init__(self, steps: _RowsSteps, x: Vector, end: Iterate, descent: float) -> None:
        self._steps, self._x, self._end, self.descent = steps, x, end, descent
        self._last = 1.0, end

    def point(self, length: float) -> Iterate:
        self._steps.is_feasible |= length == 1
        return self._at(length)

    def slope(self, length: float) -> float:
        slope = self._at(length).value.inner(self._end.x - self._x)
        return slope if math.isfinite(slope) else math.nan

    def _at(self, length: float) -> Iterate:
        if self._last[0] != length:
            y = self._steps.model.clipped(self._x + length * (self._end.x - self._x))
            self._last = length, self._end._replace(x=y, value=guarded(self._steps.F, y))
        return self._last[1]
