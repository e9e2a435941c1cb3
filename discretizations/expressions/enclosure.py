"""What is known of a function throughout each of many convex regions, and the arithmetic that keeps it true.

Three kinds of knowledge are carried together, since each is weak where another is strong: an interval, an affine
function with a bound on the distance from it, and bounds on the Taylor coefficients. Rounding is not directed.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from hilbertvi.spaces.validation import EPS, Array

POSITION_ERROR = 4 * EPS  # of a coordinate: what the arithmetic that places a corner may lose


@dataclass(slots=True)
class Enclosure:
    """Each array has the regions along its last axis.

    Attributes
    ----------
    corners, slack
        The function is within `slack` of the affine one that has these values at the corners of the region.
    low, high
        It lies between these.
    taylor
        Row j − 1 bounds the j-th derivative over j!, anywhere in the region and along any of its directions. Rows that
        are left out are zero, up to `order`.
    slopes
        If the function is affine, its derivative along each direction. They cancel where bounds would add up.
    legs
        If it is a sum of the squares of affine functions, those. Its root is then a distance, of which more is known.
    """

    corners: Array
    slack: Array
    low: Array
    high: Array
    taylor: Array
    order: int
    slopes: Array | None = None
    is_tight: bool = False
    legs: tuple[Enclosure, ...] = ()

    @staticmethod
    def of_coordinate(corners: Array, slopes: Array, order: int) -> Enclosure:
        low, high = corners.min(axis=0), corners.max(axis=0)
        slack = POSITION_ERROR * np.maximum(-low, high)
        return Enclosure(corners, slack, low, high, np.abs(slopes).max(axis=0)[None], order, slopes, True)

    def constant(self, value: float) -> Enclosure:
        """On the same regions."""
        level = np.full(len(self.low), value)
        return self.between(level, level, np.zeros((0, len(level))))

    def between(self, low: Array, high: Array, taylor: Array) -> Enclosure:
        """One on the same regions of which no affine part is known."""
        is_finite = np.isfinite(high - low)
        middle = np.broadcast_to(np.where(is_finite, (low + high) / 2, 0.0), self.corners.shape)
        return Enclosure(middle, np.where(is_finite, (high - low) / 2, np.inf), low, high, taylor, self.order)

    def tight(self) -> Enclosure:
        """The interval and the affine part, each improved by the other."""
        if not self.is_tight:
            self.low = np.fmax(np.fmax(self.low, self.corners.min(axis=0) - self.slack), -np.inf)
            self.high = np.fmin(np.fmin(self.high, self.corners.max(axis=0) + self.slack), np.inf)
            crude = ~(self.slack <= self.high - self.low)
            if crude.any():
                plain = self.between(self.low, self.high, self.taylor)
                self.corners = np.where(crude, plain.corners, self.corners)
                self.slack = np.where(crude, plain.slack, self.slack)
            self.is_tight = True
        return self

    @property
    def size(self) -> Array:
        return np.maximum(-self.tight().low, self.high)

    def rows(self, count: int) -> Array:
        """So many rows of `taylor`."""
        if len(self.taylor) >= count:
            return self.taylor[:count]
        return np.concatenate([self.taylor, np.zeros((count - len(self.taylor), len(self.low)))])

    def remainder(self, degree: int) -> Array:
        """A bound on the distance to some polynomial of this degree, if the directions reach all of the region."""
        self.tight()
        half_range = np.where(self.low == self.high, 0.0, (self.high - self.low) / 2)
        crude = np.fmin(half_range, self.slack) if degree else half_range
        return np.fmin(crude, self.rows(min(degree + 1, self.order)).min(axis=0))

    def among(self, chosen: Array) -> Enclosure:
        parts = (part[..., chosen] for part in (self.corners, self.slack, self.low, self.high, self.taylor))
        return Enclosure(*parts, self.order, None if self.slopes is None else self.slopes[:, chosen])  # type: ignore[call-arg, arg-type]


def shifted(a: Enclosure, shift: float) -> Enclosure:
    return Enclosure(a.corners + shift, a.slack, a.low + shift, a.high + shift, a.taylor, a.order, a.slopes, a.is_tight)


def scaled(a: Enclosure, factor: float) -> Enclosure:
    low, high = (a.low, a.high) if factor > 0 else (a.high, a.low)
    slopes, size = None if a.slopes is None else factor * a.slopes, abs(factor)
    return Enclosure(
        factor * a.corners, size * a.slack, factor * low, factor * high, size * a.taylor, a.order, slopes, a.is_tight
    )


def added(a: Enclosure, b: Enclosure) -> Enclosure:
    slopes = None if a.slopes is None or b.slopes is None else a.slopes + b.slopes
    count = max(len(a.taylor), len(b.taylor))
    taylor = a.rows(count) + b.rows(count) if slopes is None else np.abs(slopes).max(axis=0)[None]
    legs = a.legs + b.legs if a.legs and b.legs else ()
    low, high = a.low + b.low, a.high + b.high
    return Enclosure(a.corners + b.corners, a.slack + b.slack, low, high, taylor, a.order, slopes, legs=legs)


def times(a: Array | float, b: Array | float) -> Array:
    """The product of two bounds. Zero times infinity is zero, since a zero bound means that the term is absent."""
    return np.fmax(a * b, 0)


def powers(first: Array, ratio: Array, count: int) -> Array:
    """So many rows, each the one before times the ratio."""
    rows = np.empty((count, len(ratio)))
    rows[:1] = first
    for before, row in itertools.pairwise(rows):
        np.multiply(before, ratio, out=row)
    return rows


def _convolved(a: Array, b: Array, count: int) -> Array:
    """The first coefficients of the product of two series."""
    a, b = (a, b) if len(a) <= len(b) else (b, a)
    product = np.zeros((min(len(a) + len(b) - 1, count), b.shape[1]))
    for i, row in enumerate(a[:count]):
        product[i : i + len(b)] += times(row, b[: count - i])
    return product


def multiplied(a: Enclosure, b: Enclosure) -> Enclosure:
    a, b = a.tight(), b.tight()
    ends = np.array([a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high])
    ends[np.isnan(ends)] = 0
    middle_a, middle_b = (a.low + a.high) / 2, (b.low + b.high) / 2
    corners = middle_a * b.corners + middle_b * (a.corners - middle_a)
    slack = np.abs(middle_a) * b.slack + np.abs(middle_b) * a.slack + (a.high - middle_a) * (b.high - middle_b)
    first, second = (np.concatenate([own.size[None], own.taylor]) for own in (a, b))
    taylor = _convolved(first, second, a.order + 1)[1:]
    return Enclosure(corners, slack, ends.min(axis=0), ends.max(axis=0), taylor, a.order)


def composed(a: Enclosure, ends: Array, low: Array, high: Array, outer: Array) -> Enclosure:
    """g(a), where g has the values `ends` at the ends of a's interval, and lies between `low` and `high` on it.

    Row m − 1 of `outer` bounds the m-th derivative of g over m!, on that interval.
    """
    width = a.high - a.low
    secant = np.where(width > 0, (ends[1] - ends[0]) / width, 0.0)
    slack = np.abs(secant) * a.slack + times(outer[1], width**2 / 4)
    is_kinked = np.isinf(a.taylor[1:2]).any(axis=0)
    if not (a.taylor[1:].any(axis=0) & ~is_kinked).any():  # it is affine wherever it is smooth
        slope = a.rows(1)[0]
        # So that no underflow hides a pole.
        taylor = times(outer, np.maximum(powers(slope, slope, len(outer)), 1e-300 * (slope > 0)))
        taylor[1:, is_kinked & (outer[0] > 0)] = np.inf
    else:  # Horner's rule, on series that start at the first power
        taylor = outer[-1:]
        for m in reversed(range(len(outer) - 1)):
            taylor = np.concatenate([outer[m : m + 1], _convolved(taylor, a.taylor, a.order - m - 1)])
        taylor = _convolved(taylor, a.taylor, a.order)
    return Enclosure(ends[0] + secant * (a.corners - a.low), slack, low, high, taylor, a.order)


def selected(first: Array, a: Enclosure, b: Enclosure) -> Enclosure:
    """a in the regions that are `first`, and b in the others."""
    if first.all() or not first.any():
        return a if first.all() else b
    count = max(len(a.taylor), len(b.taylor))
    pairs = (a.corners, b.corners), (a.slack, b.slack), (a.low, b.low), (a.high, b.high), (a.rows(count), b.rows(count))
    return Enclosure(*(np.where(first, own, other) for own, other in pairs), a.order)  # type: ignore[call-arg, arg-type]


def broken(switch: Enclosure, taylor: Array, smooth_rows: int) -> Array:
    """The Taylor bounds of a function that jumps (no `smooth_rows`) or has a kink (one) as `switch` changes."""
    rows = np.zeros((switch.order, len(switch.low)))
    rows[: len(taylor)] = taylor
    rows[smooth_rows:, switch.rows(1)[0] > 0] = np.inf
    return rows
