"""Derivatives by finite differences."""

import math
from collections.abc import Callable

from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import EPS


class DifferenceQuotient(LinearOperator):
    """F′(x) at one evaluation of F for each direction. `length` is the typical size of an argument."""

    def __init__(self, F: Callable[[Vector], Vector], x: Vector, value: Vector, length: float) -> None:
        self._F, self._x, self._value, self._increment = F, x, value, math.sqrt(EPS) * (length or 1.0)
        self.domain, self.codomain, self._adjoint_function = x.space, value.space, None

    def _apply(self, v: Vector) -> Vector:
        if (size := v.norm()) == 0:
            return self.codomain.zero()
        step = self._increment / size
        change = self._F(self._x + step * v) - self._value
        if not math.isfinite(change.norm()):  # x may lie at the edge of F's domain
            step = -step
            change = self._F(self._x + step * v) - self._value
        return change / step
