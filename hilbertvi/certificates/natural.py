"""The residual for sets with a projection."""

from __future__ import annotations

import math
from typing import Any

from hilbertvi.certificates.base import Certificate
from hilbertvi.solvers.method import Iterate
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import EPS


class Natural(Certificate):
    """‖x − P(x − F(x))‖."""

    name = "natural"

    def __init__(self, problem: Any, start: Vector, value: Vector, origin: Vector | None = None) -> None:
        """`origin` takes the place of zero for the scale."""
        self._problem = problem
        self.scale = self._scale(start, value, origin)

    def residual(self, iterate: Iterate) -> float:
        return self._problem._residual(iterate.x, iterate.value).norm()

    def confirm(self, iterate: Iterate, residual: float, tolerance: float) -> float:
        """Repeats a passed test with a longer step, if F(x) could have vanished in the rounding of x − F(x).

        The residual divided by the step never grows with the step, so this cannot fail a true pass.
        """
        noise = 1e3 * EPS * iterate.x.norm()
        if noise <= tolerance or not noise:
            return residual
        step = noise / max(tolerance, EPS * self.scale, 1e-100)
        return max(residual, self._problem._residual(iterate.x, iterate.value, step).norm() / step)

    def multipliers(self, iterate: Iterate) -> Any:
        z = iterate.x - iterate.value
        nearest = self._problem.prox(z, 1.0)
        return self._problem._multipliers(nearest, z - nearest)

    def error_bound(self, residual: float) -> float | None:
        return natural_error_bound(self._problem.operator, residual)

    def _scale(self, start: Vector, value: Vector, origin: Vector | None) -> float:
        """The residual at zero, or at the start if zero solves the problem or F is not defined there."""
        at_start = self._capped(start, value)
        if origin is None and start.norm() == 0:
            return at_start
        zero = origin or start.space.zero()
        at_zero = self._capped(zero, self._value_if_defined(zero))
        return at_zero if 64 * EPS * at_start < at_zero < math.inf else at_start

    def _capped(self, x: Vector, value: Vector) -> float:
        """At most ‖F‖. Outside the set the residual is a distance, and next to it a small F would count as zero."""
        residual, size = self._problem._residual(x, value).norm(), value.norm()
        if size < (1 - 1e-9) * residual:
            size = max(size, self._value_if_defined(self._problem.prox(x, 1.0)).norm())
            return min(residual, size) if size > 0 else residual
        return residual if math.isfinite(size) else math.nan

    def _value_if_defined(self, x: Vector) -> Vector:
        try:
            return self._problem.operator(x)
        except Exception:  # the run need never come here, so this is no fault of the problem
            return math.nan * x


def natural_error_bound(F: Any, residual: float) -> float | None:
    if F.lipschitz is None or F.strong_monotonicity is None:
        return None
    return (1 + F.lipschitz) / F.strong_monotonicity * residual
