"""Derivatives by finite differences."""

import functools
import math
from collections.abc import Callable

from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import EPS

INCREMENTS = (math.sqrt(EPS), 1e-3, 1e-5, 1e-10, 1e-12)  # the first suits an F that bends on the scale of x
AT_AN_EDGE = (1.0, -1.0, 1e-3, -1e-3, 1e-6, -1e-6)  # steps to try in turn, if x lies at the edge of F's domain


class DifferenceQuotient(LinearOperator):
    """F′(x) at one evaluation of F for each direction.

    `length` is the typical size of an argument, and `increment` the fraction of it by which x is moved.
    """

    def __init__(
        self, F: Callable[[Vector], Vector], x: Vector, value: Vector, length: float, increment: float = math.sqrt(EPS)
    ) -> None:
        self._F, self._x, self._value, self._distance = F, x, value, increment * (length or 1.0)
        self.domain, self.codomain, self._adjoint_function = x.space, value.space, None

    def apply_unchecked(self, v: Vector) -> Vector:
        if (size := v.norm()) == 0:
            return self.codomain.zero()
        for factor in AT_AN_EDGE:
            step = factor * self._distance / size
            change = self._F(self._x + step * v) - self._value
            if math.isfinite(change.norm()):
                break
        return change / step


def best_increment(F: Callable[[Vector], Vector], x: Vector, value: Vector, direction: Vector, length: float) -> float:
    """The increment at which F, with its curvature and its rounding, is most nearly linear."""

    def nonlinearity(increment: float) -> float:
        move = increment * length / (direction.norm() or 1.0) * direction
        first, second = F(x + move) - value, F(x + 2 * move) - value
        error = (second - 2 * first).norm() / first.norm() if first.norm() else math.inf
        return max(error, EPS / increment) if error < math.inf else math.inf

    return min(INCREMENTS, key=nonlinearity)


def derivative_or_differences(F: Operator, x: Vector, length: float) -> LinearOperator:
    """F′(x), for a caller who needs it in full and can spare some evaluations to choose the increment."""
    if F.derivative is not None:
        return F.derivative(x)
    value, defined = F(x), functools.partial(value_if_defined, F)
    increment = best_increment(defined, x, value, x if x.norm() else -value, length)
    return DifferenceQuotient(defined, x, value, length, increment)


def value_if_defined(F: Callable[[Vector], Vector], x: Vector) -> Vector:
    """NaN where F fails. The method need never have come to this point, so that is no fault of the problem."""
    try:
        return F(x)
    except Exception:
        return math.nan * x
