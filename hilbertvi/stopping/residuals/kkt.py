"""The residuals of the Karush-Kuhn-Tucker conditions, for methods that give multipliers."""

from __future__ import annotations

import math

from hilbertvi.problems.equilibrium import SplitProblem
from hilbertvi.problems.structure.cones import Conical
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Iterate
from hilbertvi.solvers.newton.correction import Estimate
from hilbertvi.solvers.newton.lagrangian import Lagrangian
from hilbertvi.solvers.newton.linearized_map import Goal
from hilbertvi.spaces.linalg.factorization import SingularMatrixError
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.abilities import natural_map
from hilbertvi.spaces.sets.splitting import Constraint, Multipliers, Splitting
from hilbertvi.spaces.space import Vector
from hilbertvi.stopping.residuals.base import Residual, Scale
from hilbertvi.stopping.residuals.natural import NaturalResidual, nearest_and_normal


class KKTResidual(Residual):
    """The largest of stationarity, violation and slack, for constraints Kx ∈ T with multipliers λ.

    Violation and slack are measured together, as ‖Kx − P(Kx + tλ)‖ with tλ as long as Kx. Each is taken
    relative to the constraint's size at x, row by row if it has rows, and then multiplied by the scale.
    """

    name = "kkt"

    def __init__(self, problem: VariationalInequality, splitting: Splitting) -> None:
        super().__init__(problem)
        self._splitting, self._relaxed = splitting, NaturalResidual(problem.replaced(feasible_set=splitting.simple))
        self._distances = [c.target.project(c.target.space.zero()).norm() for c in splitting.constraints]
        self._plain_size: float | None = None

    def make_plain(self, start: Iterate) -> float:
        self._plain_size = self._relaxed.make_plain(start)
        return self._plain_size or max(self._distances)

    def size(self, iterate: Iterate, scale: Scale) -> float:
        x, multipliers = iterate.x, self._given(iterate)
        large = (
            scale.residual if self._plain_size is None else max(self._plain_size, self._relaxed.size(iterate, scale))
        )
        terms = [self._relaxed.size(self._with_lagrangian(iterate), scale) / (large or 1.0)]
        for constraint, own, distance in zip(self._splitting.constraints, multipliers, self._distances, strict=True):
            image = constraint.operator(x)
            floor = 1e-2 * constraint.estimate_norm([x, iterate.value]) * scale.length  # for an image near zero
            size = max(image.norm(), distance, floor) or 1.0
            terms.append(natural_map(constraint.target, image, -(size / (own.norm() or math.inf)) * own).norm() / size)
            terms.append(constraint.worst_violation(x, image, scale.length))
        return (scale.residual or 1.0) * max(terms) if math.isfinite(sum(terms)) else math.nan

    def confirmed(self, iterate: Iterate, residual: float, tolerance: float, scale: Scale) -> float:
        return self._relaxed.confirmed(self._with_lagrangian(iterate), residual, tolerance, scale)

    def error(self, iterate: Iterate, scale: Scale, goal: Goal, extra: Operator | None = None) -> Estimate:
        near = iterate._replace(multipliers=self._given(iterate))
        conditions = Lagrangian(self._relaxed.problem, self._splitting.constraints, near, scale.step, scale.length)
        return conditions.correction(goal, extra).estimate

    def multipliers(self, iterate: Iterate, scale: Scale) -> object:
        nearest, normal = nearest_and_normal(self._relaxed.problem, self._with_lagrangian(iterate), scale.step)
        return self._splitting.report(nearest, normal, iter(self._given(iterate)))

    def _with_lagrangian(self, iterate: Iterate) -> Iterate:
        """The point with F(x) + ΣK*λ as its value."""
        pairs = zip(self._splitting.constraints, self._given(iterate), strict=True)
        return Iterate(iterate.x, sum((c.operator.adjoint(own) for c, own in pairs), iterate.value))

    def _given(self, iterate: Iterate) -> Multipliers:
        spaces, given = [c.target.space for c in self._splitting.constraints], iterate.multipliers
        if given is None:
            return Multipliers(space.zero() for space in spaces)
        if not isinstance(given, Multipliers) and not (isinstance(given, Vector) and len(spaces) == 1):
            raise TypeError("Iterate.multipliers must be a vector of the codomain of the Preimage's operator")
        pairs = zip(spaces, [given] if isinstance(given, Vector) else given, strict=True)
        # The same functional, if it comes in another inner product.
        return Multipliers(own if own in space else space.riesz(own.space.dual(own)) for space, own in pairs)


class ConeResidual(Residual):
    """At an interior point: the gradient of the Lagrangian, plus the duality gap over the size of x."""

    name = "kkt"

    def __init__(self, problem: VariationalInequality, model: Conical) -> None:
        super().__init__(problem)
        self._model = model

    def size(self, iterate: Iterate, scale: Scale) -> float:
        if (point := iterate.multipliers) is None:
            is_feasible_zero = not iterate.x.norm() and iterate.x in self.problem.feasible_set
            return float(iterate.value.norm()) + (0.0 if is_feasible_zero else scale.residual or 1.0)
        length = scale.length or scale.residual * scale.step or 1.0
        return self._model.residual(point) + (point.gap + point.violation_energy) / length

    def make_plain(self, start: Iterate) -> float:
        return float(start.value.norm())

    def error(self, iterate: Iterate, scale: Scale, goal: Goal, extra: Operator | None = None) -> Estimate:
        if iterate.multipliers is None or extra is not None:
            return Estimate(math.inf)
        try:  # where a constraint is touched with no multiplier, Newton's step goes only half of the way
            step = 2 * self._model.newton_step(iterate.multipliers)
        except SingularMatrixError:
            return Estimate(math.inf)
        if not iterate.x.norm() and step.norm() <= 1e-11 * scale.length:
            return Estimate(0.0)
        return Estimate(step.norm() + self._model.hidden_error(iterate.multipliers), step)

    def multipliers(self, iterate: Iterate, scale: Scale) -> object:
        point = iterate.multipliers
        return self._model.multipliers_at_start() if point is None else self._model.multipliers(point)


class SplitResidual(Residual):
    """The larger of another residual and ‖Ax − T(Ax)‖, brought to one scale."""

    problem: SplitProblem

    def __init__(self, problem: SplitProblem, inner: Residual) -> None:
        super().__init__(problem)
        self._inner, self._condition = inner, Constraint(problem.coupling, problem.target)
        self.allows_jumps = inner.allows_jumps
        self._plain_sizes: tuple[float, float] | None = None

    @property
    def name(self) -> str:  # type: ignore[override]
        return self._inner.name

    def make_plain(self, start: Iterate) -> float:
        own = self.problem.split_residual(start.x.space.zero()) or self.problem.split_residual(start.x)
        self._plain_sizes = self._inner.make_plain(start), own
        return max(self._plain_sizes)

    def judged(self, iterate: Iterate, scale: Scale) -> Iterate:
        return self._inner.judged(iterate, self._inner_scale(scale)[0])

    def direction(self, iterate: Iterate, scale: Scale) -> Vector:
        return self._inner.direction(iterate, scale)

    def size(self, iterate: Iterate, scale: Scale) -> float:
        inner_scale, factor = self._inner_scale(scale)
        if self._plain_sizes is None:
            weight = 1 / (scale.step * self._norm(iterate))
        else:
            weight = scale.residual / self._plain_sizes[1] if self._plain_sizes[1] else 1.0
        terms = factor * self._inner.size(iterate, inner_scale), weight * self.problem.split_residual(iterate.x)
        return max(terms) if math.isfinite(sum(terms)) else math.nan

    def confirmed(self, iterate: Iterate, residual: float, tolerance: float, scale: Scale) -> float:
        inner_scale, factor = self._inner_scale(scale)
        return factor * self._inner.confirmed(iterate, residual / factor, tolerance / factor, inner_scale)

    def error(self, iterate: Iterate, scale: Scale, goal: Goal, extra: Operator | None = None) -> Estimate:
        """The problem with the split condition as a penalty has the same solutions, if there are any."""
        norm = self._norm(iterate)
        found = self._inner.error(iterate, scale, goal, self.problem.split_penalty(1 / (scale.step * norm**2)))
        return found._replace(distance=max(found.distance, self.problem.split_residual(iterate.x) / norm))

    def multipliers(self, iterate: Iterate, scale: Scale) -> object:
        return self._inner.multipliers(iterate, scale)

    def error_bound(self, residual: float, scale: Scale) -> float | None:
        return self._inner.error_bound(residual, scale)

    def _inner_scale(self, scale: Scale) -> tuple[Scale, float]:
        """That of the inner residual, and the factor that magnifies it to this one's."""
        if self._plain_sizes is None or not self._plain_sizes[0]:
            return scale, 1.0
        return scale._replace(residual=self._plain_sizes[0]), scale.residual / self._plain_sizes[0]

    def _norm(self, iterate: Iterate) -> float:
        A, x = self.problem.coupling, iterate.x
        hints = [] if self._condition.norm else [x, A.adjoint(self.problem.split_defect(A(x)))]
        return self._condition.estimate_norm(hints) or 1.0
