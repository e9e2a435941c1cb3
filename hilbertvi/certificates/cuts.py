"""Residuals for sets that are known by their cuts."""

from __future__ import annotations

import math
from typing import Any

from hilbertvi.certificates.base import Certificate
from hilbertvi.certificates.natural import Natural
from hilbertvi.problems.relaxation import Relaxation, Support
from hilbertvi.solvers.method import Iterate
from hilbertvi.spaces.space import Vector


class _FromCuts(Certificate):
    """Uses the method's `Support` if it gives one, and otherwise finds one with cuts of its own."""

    def __init__(self, problem: Any, start: Vector, value: Vector) -> None:
        self._problem, self._relaxation, self._start = problem, Relaxation(problem, 30), start
        self._natural = Natural(_Outer(self._relaxation), start, value)
        self.scale = self._natural.scale

    def _supported(self, iterate: Iterate) -> Iterate:
        if isinstance(iterate.multipliers, Support):
            return iterate
        z = iterate.x - iterate.value
        nearest = self._relaxation.refined_prox(z, 1.0, 2, lambda x: False)
        return iterate._replace(multipliers=self._relaxation.support(z, nearest, 1.0))

    def multipliers(self, iterate: Iterate) -> Any:
        return self._relaxation.multipliers(iterate.multipliers)


class Bound(_FromCuts):
    """‖F(x) + λ‖ + √ε at a feasible x, for λ in its ε-normal cone. It is at least the natural residual."""

    name = "bound"

    def judged(self, iterate: Iterate) -> Iterate:
        if iterate.witness is not None:
            return self._supported(iterate.witness)
        y = self._relaxation.feasible(self._relaxation.simple.project(iterate.x))
        return self._supported(Iterate(y, self._problem.operator(y)) if (y - iterate.x).norm() else iterate)

    def residual(self, iterate: Iterate) -> float:
        support = iterate.multipliers
        if not self._relaxation.members and support.point is not iterate.x:
            return self._problem._residual(iterate.x, iterate.value).norm()
        return support.bound(self._problem, iterate.x, iterate.value)

    def confirm(self, iterate: Iterate, residual: float, tolerance: float) -> float:
        if iterate.x not in self._problem.feasible_set:
            raise ValueError(
                "a point between the Slater point and a trial point is infeasible where convexity says "
                "that it cannot be. The constraint must be a convex function."
            )
        return residual

    def error_bound(self, residual: float) -> float | None:
        return self._natural.error_bound(residual)


class CutKKT(_FromCuts):
    """The largest of ‖F(x) + λ‖, the slack of λ, and the depth of x beyond its cuts, each relative to its size."""

    name = "kkt"

    def __init__(self, problem: Any, start: Vector, value: Vector) -> None:
        super().__init__(problem, start, value)
        self._force, self._length = Natural(self._relaxation.relaxed, start, value).scale, 0.0

    def judged(self, iterate: Iterate) -> Iterate:
        return self._supported(super().judged(iterate))

    def residual(self, iterate: Iterate) -> float:
        x, support = iterate.x, iterate.multipliers
        if x is not self._start:  # a poor start must not loosen the test
            self._length = max(self._length, x.norm())
        length = max(x.norm(), 1e-2 * self._length) or support.point.norm() or 1.0
        force = max(self._force, iterate.value.norm()) or self.scale / length or 1.0
        terms = [
            (iterate.value + support.normal).norm() / force,
            abs(support.slack(self._problem, x)) / (force * length),
            (x - self._relaxation.simple.project(x)).norm() / length,
            *(cut.depth(x) / length for cut in self._relaxation.cuts(x)),
        ]
        return (self.scale or 1.0) * max(terms) if math.isfinite(sum(terms)) else math.nan


class GapAndViolation(_FromCuts):
    """Kono's θ: the larger of the regularised gap on the cuts so far and the worst constraint."""

    name = "gap"

    def __init__(self, problem: Any, start: Vector, value: Vector, alpha: float) -> None:
        super().__init__(problem, start, value)
        self._alpha = alpha

    def judged(self, iterate: Iterate) -> Iterate:
        return self._supported(iterate)

    def residual(self, iterate: Iterate) -> float:
        x, support, relaxation = iterate.x, iterate.multipliers, self._relaxation
        gap = (iterate.value + support.normal).norm() ** 2 / (2 * self._alpha) + support.slack(self._problem, x)
        return max(gap, (x - relaxation.simple.project(x)).norm(), *(C._level(x) for C in relaxation.members.values()))


class _Outer:
    """The problem with an approximate projection, which is enough to find its scale."""

    def __init__(self, relaxation: Relaxation) -> None:
        self._relaxation, self.operator = relaxation, relaxation.operator

    def prox(self, z: Vector, step: float) -> Vector:
        return self._relaxation.refined_prox(z, step, 30, lambda x: False)

    def _residual(self, x: Vector, value: Vector) -> Vector:
        return (
            x - self.prox(x - value, 1.0) if self._relaxation.members else self._relaxation.problem._residual(x, value)
        )
