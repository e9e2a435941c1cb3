"""Enclosures of the operations that jump or have a kink.

In a region, each is either decided, and then as smooth as its branch, or undecided. A comparison counts as decided if
it fails at most on a set of measure zero.
"""

from __future__ import annotations

import numpy as np

from hilbertvi.discretizations.expressions.enclosure import Enclosure, added, broken, scaled, selected, times
from hilbertvi.discretizations.expressions.vocabulary import Interpolation, Steps
from hilbertvi.spaces.validation import Array

# A switch is nearly affine if its slack is below this fraction of its variation, so that a cut leaves a thin band.
NEARLY_AFFINE = 1 / 16


class Switches:
    """The operations, and for each region a plane near which one of them switches.

    Attributes
    ----------
    levels
        The values at the corners of an affine function. The switch happens only where it lies between −1 and 1. They
        are NaN if no switch is undecided and nearly affine.
    """

    def __init__(self, corners: int, regions: int) -> None:
        self.levels = np.full((corners, regions), np.nan)

    def _note(self, switch: Enclosure, undecided: Array, level: Array | float = 0.0) -> None:
        spread = switch.corners.max(axis=0) - switch.corners.min(axis=0)
        useful = undecided & (switch.slack < NEARLY_AFFINE * spread) & (switch.slack > 0)
        # Twice the slack, since the parts beside the band are enclosed afresh, and must come out decided.
        np.copyto(self.levels, (switch.corners - level) / (2 * switch.slack), where=useful)

    def is_positive(self, a: Enclosure, at_zero: bool) -> Enclosure:
        """The truth of a > 0 or, if it holds `at_zero`, of a ≥ 0."""
        a, has_null_zeros = a.tight(), _has_null_zeros(a)
        true = (a.low > 0) | ((a.low == 0) & (has_null_zeros | at_zero))
        false = (a.high < 0) | ((a.high == 0) & (has_null_zeros | (not at_zero)))
        return self._stepped(a, 1.0 * true, 1.0 * ~false)

    def is_zero(self, a: Enclosure) -> Enclosure:
        a = a.tight()
        false = (a.low > 0) | (a.high < 0) | _has_null_zeros(a)
        return self._stepped(a, 1.0 * ((a.low == 0) & (a.high == 0)), 1.0 * ~false)

    def floor(self, a: Enclosure) -> Enclosure:
        low = np.floor(a.tight().low)
        high = np.where(_has_null_zeros(a), np.ceil(a.high) - 1, np.floor(a.high))
        return self._stepped(a, low, high, np.ceil((low + high) / 2))

    def steps(self, table: Steps, a: Enclosure) -> Enclosure:
        first, last = _segments(table.knots, a.tight())
        low, high = _extremes(table.values, first, last)
        return self._stepped(a, low, high, table.knots[((first + last) // 2).clip(max=len(table.knots) - 1)])

    def _stepped(self, a: Enclosure, low: Array, high: Array, level: Array | float = 0.0) -> Enclosure:
        none, undecided = np.zeros((0, len(low))), low != high
        if not undecided.any():
            return a.between(low, high, none)
        self._note(a, undecided, level)
        return a.between(low, high, np.where(undecided, broken(a, none, 0), 0))

    def maximum(self, a: Enclosure, b: Enclosure) -> Enclosure:
        a, b = a.tight(), b.tight()
        difference = added(a, scaled(b, -1)).tight()
        first, second = (difference.low >= 0) | (a.low >= b.high), (difference.high <= 0) | (a.high <= b.low)
        decided = selected(first, a, b)
        if (first | second).all():
            return decided
        self._note(difference, ~(first | second))
        # The chord of max(d, 0) lies above it by at most `gap`.
        weight = difference.high / (difference.high - difference.low)
        gap, count = -difference.low * weight, max(len(a.taylor), len(b.taylor))
        kinked = Enclosure(
            weight * a.corners + (1 - weight) * b.corners + gap / 2,
            weight * a.slack + (1 - weight) * b.slack + gap / 2,
            np.maximum(a.low, b.low),
            np.maximum(a.high, b.high),
            broken(difference, np.maximum(a.rows(count), b.rows(count)), 1),
            a.order,
        )
        return selected(first | second, decided, kinked)

    def absolute(self, a: Enclosure) -> Enclosure:
        found = self.maximum(a, scaled(a, -1))
        return Enclosure(found.corners, found.slack, found.low.clip(0), found.high, found.taylor, a.order, found.slopes)

    def interpolation(self, table: Interpolation, a: Enclosure) -> Enclosure:
        first, last = _segments(table.knots, a.tight())
        ends, slopes, is_straight = table(np.array([a.low, a.high])), table.slopes, first == last
        low, high = _extremes(table.values, first.clip(max=len(table.knots) - 1), (last - 1).clip(0))
        low, high = np.minimum(low, ends.min(axis=0)), np.maximum(high, ends.max(axis=0))
        steepest = _extremes(np.abs(slopes), first, last)[1]
        kinked = a.between(low, high, broken(a, times(steepest, a.taylor), 1))
        self._note(a, ~is_straight, table.knots[((first + last) // 2).clip(max=len(table.knots) - 1)])
        straight = Enclosure(
            ends[0] + slopes[first] * (a.corners - a.low),
            steepest * a.slack,
            ends.min(axis=0),
            ends.max(axis=0),
            times(steepest, a.taylor),
            a.order,
        )
        return selected(is_straight, straight, kinked)


def either(condition: Enclosure, a: Enclosure, b: Enclosure) -> Enclosure:
    """a where the condition holds, and b elsewhere."""
    is_decided = condition.tight().low == condition.high
    decided = selected(condition.low > 0, a, b)
    if is_decided.all():
        return decided
    a, b, count = a.tight(), b.tight(), max(len(a.taylor), len(b.taylor))
    taylor = broken(condition, np.maximum(a.rows(count), b.rows(count)), 0)
    return selected(is_decided, decided, a.between(np.minimum(a.low, b.low), np.maximum(a.high, b.high), taylor))


def _has_null_zeros(a: Enclosure) -> Array:
    """An analytic function that is not constant takes each value only on a set of measure zero."""
    varies = a.corners.max(axis=0) - a.corners.min(axis=0) > 2 * a.slack
    return varies & (True if a.slopes is not None else np.isfinite(a.rows(2)[1]) & (a.rows(1)[0] > 0))


def _segments(knots: Array, a: Enclosure) -> tuple[Array, Array]:
    """The first and the last of the stretches between knots that the interval meets."""
    first = np.searchsorted(knots, a.low, side="right")
    return first, np.maximum(np.searchsorted(knots, a.high, side="left"), first)


def _extremes(values: Array, first: Array, last: Array) -> tuple[Array, Array]:
    """Over values[first : last + 1], by doubling, so that long stretches cost no more than short ones."""
    low, high = values[first], values[first]
    least, largest, length = values, values, 1
    while (long := np.flatnonzero(last - first >= length - 1)).size:
        both = np.array([first[long], last[long] - length + 1])
        low[long], high[long] = least[both].min(axis=0), largest[both].max(axis=0)
        least, largest = np.minimum(least[:-length], least[length:]), np.maximum(largest[:-length], largest[length:])
        length *= 2
    return low, high
