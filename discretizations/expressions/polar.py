"""Enclosures of distances and angles, whose arguments are affine.

Their derivatives are known in closed form. Those that a square root or a quotient would give are far larger, and would
need far smaller pieces.
"""

from __future__ import annotations

import numpy as np

from hilbertvi.discretizations.expressions.enclosure import POSITION_ERROR, Enclosure, powers, times
from hilbertvi.spaces.validation import Array


def distance(square: Enclosure) -> Enclosure:
    """The root of a sum of squares that has `legs`.

    It is convex, so it lies above a tangent plane, and furthest above it at a corner. Along a line its Taylor series
    has Gegenbauer's coefficients, which for the order k > 1 are at most 1/2 and 2/(2k − 1).
    """
    corners, slack = np.array([leg.corners for leg in square.legs]), sum(leg.slack for leg in square.legs)
    centre = corners.min(axis=1) + corners.max(axis=1)
    tangent = np.einsum("icr,ir->cr", corners, centre / np.maximum(_lengths(centre), 1e-150))
    at_corners = _lengths(corners)
    gap = (at_corners - tangent).max(axis=0).clip(0) / 2
    low, high = np.sqrt(square.tight().low.clip(0)), np.sqrt(square.high)
    nearest, furthest = np.fmax(low, tangent.min(axis=0) - slack), np.fmin(high, at_corners.max(axis=0) + slack)
    reach, orders = _reach(square.legs), np.arange(1, square.order + 1)[:, None]
    coefficients = np.where(orders == 1, 1, np.minimum(0.5, 2 / (2 * orders - 1)))
    taylor = times(coefficients, powers(reach, reach / np.abs(nearest), square.order))
    return Enclosure(tangent + gap, gap + slack + POSITION_ERROR * furthest, nearest, furthest, taylor, square.order)


def angle(y: Enclosure, x: Enclosure, nearest: Array, side: Array) -> Enclosure:
    """arctan2, where the distance from the origin is at least `nearest`, and the angle does not jump.

    It is the imaginary part of a logarithm, and has its extremes at corners. `side` is its sign, or else zero.
    """
    signed = lambda angles: np.where(side, side * np.abs(angles), angles)
    at_corners, (a, b) = signed(np.arctan2(y.corners, x.corners)), (x.corners.mean(axis=0), y.corners.mean(axis=0))
    tangent = signed(np.arctan2(b, a)) + (a * y.corners - b * x.corners) / (a * a + b * b)
    bend = ((x.corners - a) ** 2 + (y.corners - b) ** 2).max(axis=0) / (2 * nearest**2)
    slack = bend + (x.slack + y.slack) / nearest + POSITION_ERROR * np.abs(at_corners).max(axis=0)
    ratio = _reach((x, y)) / nearest
    taylor = powers(ratio, ratio, x.order) / np.arange(1, x.order + 1)[:, None]
    return Enclosure(tangent, slack, at_corners.min(axis=0), at_corners.max(axis=0), taylor, x.order)


def _lengths(vectors: Array) -> Array:
    return np.sqrt(np.einsum("i...,i...->...", vectors, vectors))


def _reach(legs: tuple[Enclosure, ...]) -> Array:
    """The length of the longest direction."""
    return _lengths(np.array([leg.slopes for leg in legs])).max(axis=0)
