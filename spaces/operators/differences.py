"""Derivatives by finite differences."""

import functools
import math
from collections.abc import Callable

from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.product import factors_of, without_factor
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import EPS

INCREMENTS = (math.sqrt(EPS), 1e-3, 1e-5, 1e-10, 1e-12)  # the first suits an F that is nonlinear on the scale of x
AT_AN_EDGE = (1.0, -1.0, 1e-3, -1e-3, 1e-6, -1e-6)  # steps to try in turn, if x lies at the edge of F's domain


class DifferenceQuotient(LinearOperator):
    """F′(x) at one evaluation of F for each direction.

    `length` is the typical size of an argument, and `increment` the fraction of it by which x is moved. A factor of a
    product that is far smaller than that is moved apart from the others, by a distance of its own.
    """

    def __init__(
        self, F: Callable[[Vector], Vector], x: Vector, value: Vector, length: float, increment: float = math.sqrt(EPS)
    ) -> None:
        self._F, self._x, self._value, self._increment, self._length = F, x, value, increment, length or 1.0
        self.domain, self.codomain, self._adjoint_function = x.space, value.space, None
        sizes = [part.norm() for part in factors_of(x)]
        self._small = {i: size for i, size in enumerate(sizes) if len(sizes) > 1 and 0 < size < 1e-3 * self._length}
        self._distances: dict[int, float] = {}

    def apply_unchecked(self, v: Vector) -> Vector:
        images = []
        for i in self._small:
            v, whole = without_factor(v, i), v
            if (part := whole - v).norm():
                images.append(self._along(part, self._distance_for(i, part)))
        return sum(images, self._along(v, self._increment * self._length))

    def _along(self, v: Vector, distance: float) -> Vector:
        if (size := v.norm()) == 0:
            return self.codomain.zero()
        for factor in AT_AN_EDGE:
            step = factor * distance / size
            change = self._F(self._x + step * v) - self._value
            if math.isfinite(change.norm()):
                break
        return change / step

    def _distance_for(self, i: int, direction: Vector) -> float:
        """The factor may be mere rounding. So the distance grows until two quotients agree on its own equation."""
        if i not in self._distances:
            size = self._small[i]
            while size < self._length:
                first, second = (self._along(direction, k * self._increment * size) for k in (1, 2))
                if self.codomain == self.domain:
                    first, second = factors_of(first)[i], factors_of(second)[i]
                if (first - second).norm() < 1e-2 * first.norm():
                    break
                size *= 1e3
            self._distances[i] = self._increment * min(size, self._length)
        return self._distances[i]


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
