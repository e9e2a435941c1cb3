"""Residuals that rest on a gap function: for sets that are known by cuts or by maximisers, and for an F with jumps."""

from __future__ import annotations

import math

from hilbertvi.problems.relaxation import Relaxation, Support
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import ByCuts, Iterate
from hilbertvi.solvers.newton.correction import Estimate
from hilbertvi.solvers.newton.linearized_map import Goal
from hilbertvi.solvers.steps import jumps_between
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.with_cuts import cuts_of
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import EPS, clamped
from hilbertvi.stopping.residuals.base import Residual, Scale
from hilbertvi.stopping.residuals.cut_errors import error_from_cuts, error_of_average, modulus_by_secants
from hilbertvi.stopping.residuals.natural import NaturalResidual, natural_error_bound, residual_at_zero


class CutResidual(Residual):
    """It uses the method's `Support`, which is a multiplier λ with a slack ε, or else finds one with cuts of its own.

    ``"bound"``
        At a feasible point it is ‖F(x) + λ‖ + √(ε/step), which is at least the natural residual.
    ``"kkt"``
        At any point it is the largest of ‖F(x) + λ‖, ε and the depth of x beyond its cuts, each relative to its size.
    ``"gap"``
        The plain one is Kono's θ: the larger of the regularised gap on the cuts and the worst constraint.
    """

    def __init__(self, problem: VariationalInequality, kind: ByCuts, stays_inside: bool) -> None:
        super().__init__(problem)
        self._kind, self._relaxation, self._stays_inside = kind, Relaxation(problem, memory=30), stays_inside
        self.name = "bound" if kind.feasible else "gap" if kind.alpha else "kkt"
        self.allows_jumps = kind.feasible
        self._plain_size: float | None = None

    def make_plain(self, start: Iterate) -> float:
        self._plain_size = residual_at_zero(self._relaxation.relaxed, start.x, start.value)
        return residual_at_zero(_ByRefinedProx(self._relaxation), start.x, start.value)

    def judged(self, iterate: Iterate, scale: Scale) -> Iterate:
        relaxation = self._relaxation
        if self._kind.feasible and iterate.witness is None:
            y = relaxation.feasible(relaxation.simple.project(iterate.x))
            iterate = Iterate(y, self.problem.operator(y)) if (y - iterate.x).norm() else iterate
        if isinstance((iterate := iterate.witness or iterate).multipliers, Support):
            return iterate
        z = iterate.x - scale.step * iterate.value
        nearest = relaxation.refined_prox(z, scale.step, rounds=2)
        return iterate._replace(multipliers=relaxation.support(z, nearest, scale.step))

    def size(self, iterate: Iterate, scale: Scale) -> float:
        (x, value, support), relaxation = iterate[:3], self._relaxation
        if self._kind.feasible:
            if not relaxation.members and support.point is not x:
                return self.problem.natural_map(x, value, scale.step).norm() / scale.step
            return support.bound(self.problem, x, value, scale.step)
        stationarity, slack = (value + support.normal).norm(), support.slack(self.problem, x)
        outside = (x - relaxation.simple.project(x)).norm()
        if self._kind.alpha and self._plain_size is not None:
            levels = (cuts_of(C).level_at(x) for C in relaxation.members.values())
            return max(stationarity**2 / (2 * self._kind.alpha) + slack, outside, *levels)
        length, large = scale.length or support.point.norm() or 1.0, scale.residual or 1.0
        if self._plain_size is not None:
            large = max(self._plain_size, value.norm()) or scale.residual / length or 1.0
        terms = [stationarity / large, abs(slack) / (large * length), outside / length]
        terms += [cut.depth(x) / length for cut in relaxation.cuts(x)]
        return (scale.residual or 1.0) * max(terms) if math.isfinite(sum(terms)) else math.nan

    def direction(self, iterate: Iterate, scale: Scale) -> Vector:
        return iterate.value + iterate.multipliers.normal

    def confirmed(self, iterate: Iterate, residual: float, tolerance: float, scale: Scale) -> float:
        self._require_feasible(iterate.x)
        return residual

    def error(self, iterate: Iterate, scale: Scale, goal: Goal, extra: Operator | None = None) -> Estimate:
        relaxed = NaturalResidual(self._relaxation.relaxed, self._stays_inside)
        if (found := error_from_cuts(self._relaxation, relaxed, iterate, scale, goal, extra)).distance <= goal.enough:
            self._require_feasible(iterate.x)
        return found

    def multipliers(self, iterate: Iterate, scale: Scale) -> object:
        return self._relaxation.multipliers(iterate.multipliers)

    def error_bound(self, residual: float, scale: Scale) -> float | None:
        return natural_error_bound(self.problem.operator, residual, scale.step) if self._kind.feasible else None

    def _require_feasible(self, x: Vector) -> None:
        if self._kind.feasible and x not in self.problem.feasible_set:
            raise ValueError(
                "a point between the Slater point and a trial point is infeasible where convexity says "
                "that it cannot be. The constraint must be a convex function."
            )


class _ByRefinedProx:
    """The problem with an approximate projection, which is enough to find its scale."""

    def __init__(self, relaxation: Relaxation) -> None:
        self._relaxation, self.operator = relaxation, relaxation.operator

    def prox(self, z: Vector, step: float) -> Vector:
        return self._relaxation.refined_prox(z, step, self._relaxation.memory)

    def natural_map(self, x: Vector, value: Vector) -> Vector:
        if self._relaxation.members:
            return x - self.prox(x - value, 1.0)
        return self._relaxation.problem.natural_map(x, value)


class LinearGap(Residual):
    """The most that ⟨F(x), x − y⟩ reaches on the set, at a point that the method keeps feasible."""

    name, _is_plain = "kkt", False

    def make_plain(self, start: Iterate) -> float:
        C, self._is_plain = self.problem.feasible_set, True
        return start.value.inner(C.maximize(start.value) - C.maximize(-start.value))

    def size(self, iterate: Iterate, scale: Scale) -> float:
        gap = abs(iterate.value.inner(iterate.x - self.problem.feasible_set.maximize(-iterate.value)))
        return gap if self._is_plain else gap / (scale.length or 1.0)

    def error(self, iterate: Iterate, scale: Scale, goal: Goal, extra: Operator | None = None) -> Estimate:
        """The gap is of second order in the error. On a curved set, the way to the maximiser is of first order."""
        x, value = iterate.x, iterate.value
        way = x - self.problem.feasible_set.maximize(-value)
        gap = abs(value.inner(way)) - 4 * EPS * value.norm() * x.norm()
        return Estimate(min(way.norm(), math.sqrt(scale.step * max(gap, 0))))

    def multipliers(self, iterate: Iterate, scale: Scale) -> object:
        return -iterate.value


class _Spread(float):
    """The mean distance from x of the points whose values were averaged."""


class AveragedResidual(NaturalResidual):
    """For an equilibrium problem: the natural residual, until the subgradient is seen to jump.

    No single value need be small near a solution then. So recent values are averaged, and the mean
    distance of their points from x is added to the residual.
    """

    needs_length = allows_jumps = True
    _previous: Vector | None = None
    _count, _jumps, _radius = 0, False, 0.0

    def judged(self, iterate: Iterate, scale: Scale) -> Iterate:
        iterate = super().judged(iterate, scale)
        if isinstance(iterate.multipliers, Support):
            self.name = "bound"
            return iterate
        x, previous = iterate.x, self._previous or iterate.x
        self._previous, self._count = x, self._count + 1
        if self._jumps:
            return self._averaged(iterate, self._radius + (x - previous).norm(), scale)
        self._mean, self._radius = iterate.value, 0.0
        # Rarely, since it costs evaluations, and on a few steps in a row, since the jump need not be crossed in each.
        if self._count > 15 and math.log2(self._count // 4).is_integer():
            self._jumps = jumps_between(self.problem.operator, previous, x)
        return iterate

    def _averaged(self, iterate: Iterate, radius: float, scale: Scale) -> Iterate:
        change = iterate.value - self._mean
        ideal = clamped(-self._mean.inner(change) / (change.inner(change) or 1.0), 0.0, 1.0)
        merged = (
            Iterate(iterate.x, self._mean + t * change, _Spread((1 - t) * radius)) for t in (0.0, ideal, 0.5, 1.0)
        )
        best = min(merged, key=lambda candidate: self.size(candidate, scale))
        self._mean, self._radius = best.value, best.multipliers
        return best

    def size(self, iterate: Iterate, scale: Scale) -> float:
        if isinstance(support := iterate.multipliers, Support):
            return support.bound(self.problem, iterate.x, iterate.value, scale.step)
        spread = support if isinstance(support, _Spread) else 0.0
        return super().size(iterate, scale) + spread * scale.residual / (scale.length or 1.0)

    def confirmed(self, iterate: Iterate, residual: float, tolerance: float, scale: Scale) -> float:
        if isinstance(iterate.multipliers, Support | _Spread):
            return residual
        return super().confirmed(iterate, residual, tolerance, scale)

    def error(self, iterate: Iterate, scale: Scale, goal: Goal, extra: Operator | None = None) -> Estimate:
        given = iterate.multipliers
        if isinstance(given, Support) and given.averaged:
            return error_of_average(self.problem, iterate, scale)
        if isinstance(given, _Spread):
            modulus = modulus_by_secants(self.problem, iterate.x, iterate.value, scale)
            return Estimate(super().size(iterate, scale) / modulus + given if modulus else math.inf)
        return super().error(iterate._replace(value=self.problem.operator(iterate.x)), scale, goal, extra)
