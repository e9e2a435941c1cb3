"""Certificates for sets that are known by their cuts."""

from __future__ import annotations

import math
from typing import Any

from hilbertvi.certificates.base import Certificate, Units
from hilbertvi.certificates.cut_errors import error_from_cuts
from hilbertvi.certificates.natural import natural_error_bound, residual_at_zero
from hilbertvi.problems.relaxation import Relaxation, Support
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Iterate, Method
from hilbertvi.solvers.newton.correction import Aim
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.abilities.cuts import cuts_of
from hilbertvi.spaces.space import Vector

MEMORY = 30  # cuts


class _FromCuts(Certificate):
    """Uses the method's `Support` if it gives one, and otherwise finds one with cuts of its own."""

    def __init__(self, problem: VariationalInequality, method: Method) -> None:
        super().__init__(problem, method)
        self._relaxation = Relaxation(problem, MEMORY)

    @classmethod
    def fits(cls, problem: VariationalInequality) -> bool:
        return problem.feasible_set.offers("cut")

    def plain_scale(self, start: Iterate) -> float:
        return residual_at_zero(_Outer(self._relaxation), start.x, start.value)

    def judged(self, iterate: Iterate, units: Units) -> Iterate:
        return self._supported(iterate.witness or iterate, units.step)

    def _supported(self, iterate: Iterate, step: float) -> Iterate:
        if isinstance(iterate.multipliers, Support):
            return iterate
        z = iterate.x - step * iterate.value
        nearest = self._relaxation.refined_prox(z, step, 2, lambda x: False)
        return iterate._replace(multipliers=self._relaxation.support(z, nearest, step))

    def imbalance(self, iterate: Iterate, units: Units) -> Vector:
        return iterate.value + iterate.multipliers.normal

    def error(self, iterate: Iterate, units: Units, aim: Aim, extra: Operator | None = None) -> float:
        return error_from_cuts(self._relaxation, self._method, iterate, units, aim, extra)

    def multipliers(self, iterate: Iterate, units: Units) -> Any:
        return self._relaxation.multipliers(iterate.multipliers)


class Bound(_FromCuts):
    """‖F(x) + λ‖ + √(ε/step) at a feasible x, for λ in its ε-normal cone. It is at least the natural residual."""

    name = "bound"

    def judged(self, iterate: Iterate, units: Units) -> Iterate:
        if iterate.witness is None:
            y = self._relaxation.feasible(self._relaxation.simple.project(iterate.x))
            iterate = Iterate(y, self.problem.operator(y)) if (y - iterate.x).norm() else iterate
        return super().judged(iterate, units)

    def residual(self, iterate: Iterate, units: Units) -> float:
        support = iterate.multipliers
        if not self._relaxation.members and support.point is not iterate.x:
            return self.problem.natural_map(iterate.x, iterate.value, units.step).norm() / units.step
        return support.bound(self.problem, iterate.x, iterate.value, units.step)

    def confirm_plain(self, iterate: Iterate, residual: float, tolerance: float, units: Units) -> float:
        self._require_feasible(iterate.x)
        return residual

    def error(self, iterate: Iterate, units: Units, aim: Aim, extra: Operator | None = None) -> float:
        if (error := super().error(iterate, units, aim, extra)) <= aim.enough:
            self._require_feasible(iterate.x)
        return error

    def _require_feasible(self, x: Vector) -> None:
        if x not in self.problem.feasible_set:
            raise ValueError(
                "a point between the Slater point and a trial point is infeasible where convexity says "
                "that it cannot be. The constraint must be a convex function."
            )

    def error_bound(self, residual: float, units: Units) -> float | None:
        return natural_error_bound(self.problem.operator, residual, units.step)


class CutKKT(_FromCuts):
    """The largest of ‖F(x) + λ‖, the slack of λ, and the depth of x beyond its cuts, each relative to its size."""

    name = "kkt"
    _plain_force: float | None = None

    def plain_scale(self, start: Iterate) -> float:
        self._plain_force = residual_at_zero(self._relaxation.relaxed, start.x, start.value)
        return super().plain_scale(start)

    def residual(self, iterate: Iterate, units: Units) -> float:
        x, support = iterate.x, iterate.multipliers
        length, force = units.length or support.point.norm() or 1.0, units.scale or 1.0
        if self._plain_force is not None:
            force = max(self._plain_force, iterate.value.norm()) or units.scale / length or 1.0
        terms = [
            (iterate.value + support.normal).norm() / force,
            abs(support.slack(self.problem, x)) / (force * length),
            (x - self._relaxation.simple.project(x)).norm() / length,
            *(cut.depth(x) / length for cut in self._relaxation.cuts(x)),
        ]
        return (units.scale or 1.0) * max(terms) if math.isfinite(sum(terms)) else math.nan


class GapAndViolation(CutKKT):
    """Kono's θ as the plain residual: the larger of the regularised gap on the cuts and the worst constraint."""

    name = "gap"

    def plain_scale(self, start: Iterate) -> float:
        self._plain_force = scale = _FromCuts.plain_scale(self, start)
        return scale

    def residual(self, iterate: Iterate, units: Units) -> float:
        if self._plain_force is None:  # θ mixes the units of F and of the constraints
            return super().residual(iterate, units)
        x, support, relaxation = iterate.x, iterate.multipliers, self._relaxation
        alpha = self._method.alpha  # type: ignore[attr-defined]
        gap = (iterate.value + support.normal).norm() ** 2 / (2 * alpha) + support.slack(self.problem, x)
        return max(
            gap,
            (x - relaxation.simple.project(x)).norm(),
            *(cuts_of(C).level_at(x) for C in relaxation.members.values()),
        )


class _Outer:
    """The problem with an approximate projection, which is enough to find its scale."""

    def __init__(self, relaxation: Relaxation) -> None:
        self._relaxation, self.operator = relaxation, relaxation.operator

    def prox(self, z: Vector, step: float) -> Vector:
        return self._relaxation.refined_prox(z, step, MEMORY, lambda x: False)

    def natural_map(self, x: Vector, value: Vector) -> Vector:
        return (
            x - self.prox(x - value, 1.0)
            if self._relaxation.members
            else self._relaxation.problem.natural_map(x, value)
        )
