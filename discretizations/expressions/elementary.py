"""The range of each smooth function of one variable on an interval, and bounds on its derivatives there."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import special

from hilbertvi.discretizations.expressions.enclosure import Enclosure, composed, powers
from hilbertvi.discretizations.expressions.expression import Numbers, Operation
from hilbertvi.discretizations.expressions.vocabulary import Bessel
from hilbertvi.spaces.validation import Array

# Each is monotone on this interval, and has no values outside it. Their other bounds come from their derivatives.
MONOTONE: dict[Operation, tuple[float, float]] = {
    **dict.fromkeys([np.log, np.log2, np.log10, special.exp1], (0, math.inf)),
    **dict.fromkeys([np.arcsin, np.arccos, np.arctanh], (-1, 1)),
    **dict.fromkeys([np.expm1, np.exp2, np.arctan, np.arcsinh], (-math.inf, math.inf)),
    **dict.fromkeys([special.erf, special.erfc, special.ndtr], (-math.inf, math.inf)),
    np.log1p: (-1, math.inf),
    np.arccosh: (1, math.inf),
}
TANH_IN_STRIP = math.tan(1)  # the largest size of tanh z for |Im z| ≤ 1


def within(a: Enclosure, start: float, end: float) -> Enclosure:
    """The part of its interval on which a function of it is defined."""
    a = a.tight()
    if start <= a.low.min() and a.high.max() <= end:
        return a
    return Enclosure(a.corners, a.slack, a.low.clip(start, end), a.high.clip(start, end), a.taylor, a.order, None, True)


def monotone(function: Callable[[Array], Array], a: Enclosure, outer: Array) -> Enclosure:
    ends = function(np.array([a.low, a.high]))
    return composed(a, ends, ends.min(axis=0), ends.max(axis=0), outer)


@functools.cache
def _orders(order: int) -> tuple[Array, Array]:
    """The column of 1 to `order`, and the column of their factorials."""
    column = np.arange(1.0, order + 1)[:, None]
    return column, special.factorial(column)


def least_size(a: Enclosure) -> Array:
    return np.abs(np.maximum(np.maximum(a.low, -a.high), 0))  # never −0, whose inverse is negative


def exponential(a: Enclosure) -> Enclosure:
    return monotone(np.exp, a, np.exp(a.high) / _orders(a.order)[1])


def wave(function: Callable[[Array], Array], a: Enclosure) -> Enclosure:
    """The sine or the cosine."""
    ends = function(np.array([a.low, a.high]))
    first, last = (end / (2 * math.pi) - (0.25 if function is np.sin else 0) for end in (a.low, a.high))
    high = np.where(np.ceil(first) <= last, 1.0, ends.max(axis=0))
    low = np.where(np.ceil(first - 0.5) <= last - 0.5, -1.0, ends.min(axis=0))
    return composed(a, ends, low, high, np.ones(len(low)) / _orders(a.order)[1])


def power(a: Enclosure, exponent: float) -> Enclosure:
    is_whole = exponent.is_integer()
    a = a if is_whole else within(a, 0, math.inf)
    count = int(np.clip(exponent, 2, a.order)) if is_whole and exponent > 0 else a.order
    orders = _orders(count)[0]
    nearest, furthest = least_size(a), a.size
    binomials = np.abs(np.cumprod((exponent + 1 - orders) / orders, axis=0))
    rising = furthest ** (exponent - orders[: max(int(exponent), 0)])
    first = (1 / nearest) ** (len(rising) + 1 - exponent)
    outer = binomials * np.concatenate([rising, powers(first, 1 / nearest, count - len(rising))])
    ends = np.array([a.low, a.high]) ** exponent
    if exponent > 0 and exponent % 2:
        extremes = ends
    elif exponent % 2 == 0:
        extremes = np.array([nearest, furthest]) ** exponent
    else:  # a pole, which may lie at either end of the interval
        extremes = np.where(a.low >= 0, 1, -1) * np.array([nearest, furthest]) ** exponent
        extremes = np.where((a.low < 0) & (a.high > 0), [[-np.inf], [np.inf]], extremes)
    return composed(a, ends, extremes.min(axis=0), extremes.max(axis=0), outer)


def cube_root(a: Enclosure) -> Enclosure:
    orders, inverse = _orders(a.order)[0], 1 / least_size(a)
    binomials = np.abs(np.cumprod((4 / 3 - orders) / orders, axis=0))
    return monotone(np.cbrt, a, binomials * powers(inverse ** (2 / 3), inverse, a.order))


def hyperbolic_tangent(a: Enclosure) -> Enclosure:
    """By Cauchy's estimate on discs of radius one. Far out, tanh z is within 2q/(1 − q) of ±1, with q = e^(−2 Re z)."""
    decay = np.minimum(np.exp(2 - 2 * least_size(a)), 1)
    outer = np.minimum(TANH_IN_STRIP, 2 * decay / (1 - decay)) * np.ones((a.order, 1))
    outer[0] = np.cosh(least_size(a)) ** -2
    return monotone(np.tanh, a, outer)


def hyperbolic(function: Callable[[Array], Array], a: Enclosure) -> Enclosure:
    """sinh or cosh."""
    ends = function(np.array([a.low, a.high]))
    low = np.cosh(least_size(a)) if function is np.cosh else ends[0]
    return composed(a, ends, low, ends.max(axis=0), np.cosh(a.size) / _orders(a.order)[1])


def by_derivatives(
    function: Callable[[Array], Array], a: Enclosure, derivatives: Array, size: Numbers = math.inf
) -> Enclosure:
    """Encloses a function by bounds on its derivatives, and on its `size` if any. The affine part gives the range."""
    limit = size * np.ones(len(a.low))
    outer = np.fmin(derivatives / _orders(a.order)[1] * np.ones(len(a.low)), np.inf)
    return composed(a, function(np.array([a.low, a.high])), -limit, limit, outer)


def cardinal_sine(a: Enclosure) -> Enclosure:
    """sinc x is the mean of cos πxt over 0 < t < 1."""
    orders = _orders(a.order)[0]
    return by_derivatives(np.sinc, a, math.pi**orders / (orders + 1), 1)


def log_gamma(a: Enclosure) -> Enclosure:
    """Encloses ln Γ for positive arguments, where each derivative is monotone."""
    orders, ends = _orders(a.order)[0], np.where(a.low > 0, [a.low, a.high], np.nan)
    derivatives = np.abs(special.polygamma(orders.astype(int)[:, None] - 1, ends)).max(axis=1)
    return by_derivatives(special.gammaln, a, derivatives)


def bessel(function: Bessel, a: Enclosure) -> Enclosure:
    """Each derivative is a mean of functions of the family, and Kᵥ is completely monotone."""
    if function.family is special.kv:
        a = within(a, 0, math.inf)
        derivatives = [np.abs(special.kvp(function.order, a.low, m)) for m in range(1, a.order + 1)]
        return monotone(function, a, np.fmin(np.array(derivatives) / _orders(a.order)[1], np.inf))
    size = np.ones(len(a.low)) if function.family is special.jv else special.i0(a.size)
    return by_derivatives(function, a, size, size)
