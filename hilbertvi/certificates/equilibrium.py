"""Residuals for equilibrium and split problems."""

from __future__ import annotations

import math
from typing import Any

from hilbertvi.certificates.base import Certificate
from hilbertvi.certificates.natural import Natural
from hilbertvi.problems.relaxation import Support
from hilbertvi.solvers.method import Iterate
from hilbertvi.solvers.steps import jumps_between
from hilbertvi.spaces.space import Vector


class AcrossJumps(Natural):
    """The natural residual, until the subgradient is seen to jump.

    No single value need be small near a solution then. So recent values are averaged, and the mean
    distance of their points from x is added to the residual.
    """

    def __init__(self, problem: Any, start: Vector, value: Vector) -> None:
        super().__init__(problem, start, value)
        self._previous, self._count, self._jumps = start, 0, False
        self._mean, self._radius, self._length = value, 0.0, start.norm()

    def residual(self, iterate: Iterate) -> float:
        if isinstance(support := iterate.multipliers, Support):
            self.name = "bound"
            return support.bound(self._problem, iterate.x, iterate.value)
        x, previous, plain = iterate.x, self._previous, super().residual(iterate)
        self._previous, self._count, self._length = x, self._count + 1, max(self._length, x.norm())
        if not self._jumps:
            self._mean, self._radius = iterate.value, 0.0
            # Rarely, since it costs evaluations, and on two steps in a row, since the jump may be crossed every other.
            if self._count > 15 and math.log2(self._count // 4).is_integer():
                self._jumps = jumps_between(self._problem.operator, previous, x)
            return plain
        radius, change = self._radius + (x - previous).norm(), iterate.value - self._mean
        ideal = min(max(-self._mean.inner(change) / (change.inner(change) or 1.0), 0.0), 1.0)

        def merged(share: float) -> tuple[float, float]:
            left = self._problem._residual(x, self._mean + share * change).norm()
            return left + (1 - share) * radius * self.scale / (self._length or 1.0), share

        residual, share = min(map(merged, (0.0, ideal, 0.5, 1.0)))
        self._mean, self._radius = self._mean + share * change, (1 - share) * radius
        return residual

    def confirm(self, iterate: Iterate, residual: float, tolerance: float) -> float:
        return residual if self._jumps or self.name == "bound" else super().confirm(iterate, residual, tolerance)


class WithSplit(Certificate):
    """The larger of another residual and ‖Ax − T(Ax)‖. The one with the smaller scale is magnified to match."""

    def __init__(self, problem: Any, inner: Certificate, start: Vector) -> None:
        self._problem, self._inner = problem, inner
        own = problem.split_residual(start.space.zero()) or problem.split_residual(start)
        self.scale = max(inner.scale, own)
        self._weights = [self.scale / scale if scale else 1.0 for scale in (inner.scale, own)]

    @property
    def name(self) -> str:  # type: ignore[override]
        return self._inner.name

    def judged(self, iterate: Iterate) -> Iterate:
        return self._inner.judged(iterate)

    def residual(self, iterate: Iterate) -> float:
        terms = (
            self._weights[0] * self._inner.residual(iterate),
            self._weights[1] * self._problem.split_residual(iterate.x),
        )
        return max(terms) if math.isfinite(sum(terms)) else math.nan

    def confirm(self, iterate: Iterate, residual: float, tolerance: float) -> float:
        weight = self._weights[0]
        return weight * self._inner.confirm(iterate, residual / weight, tolerance / weight)

    def multipliers(self, iterate: Iterate) -> Any:
        return self._inner.multipliers(iterate)

    def error_bound(self, residual: float) -> float | None:
        return self._inner.error_bound(residual)
