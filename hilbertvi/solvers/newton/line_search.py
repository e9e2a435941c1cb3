"""A search along a Newton step that needs no objective, since the slope of a monotone F only grows along a line."""

from collections.abc import Callable

SHORTEST, LONGEST = 1e-15, 32.0
WIDEST_EXPONENT, STRIDE = 300, 16  # of two, in a search with no scale to go by
OVERSHOOT = 0.5  # the upward slope that is accepted at the end of a step, against the downward one at its start
SHORTFALL = 0.25  # a downward slope at the end above this share shows steep growth, where Newton's steps fall short


def turning_point(slope: Callable[[float], float]) -> float | None:
    """The length, to a factor of two, at which a downward slope turns. Nothing is known of its size."""
    down, up = -WIDEST_EXPONENT, WIDEST_EXPONENT
    while up - down > 1:
        # From a length of one outwards, since far lengths may overflow.
        middle = (down + up) // 2 if up - down < 2 * STRIDE else min(max(0, down + STRIDE), up - STRIDE)
        down, up = (middle, up) if slope(2.0**middle) < 0 else (down, middle)
    return 2.0**down if -WIDEST_EXPONENT < down < up < WIDEST_EXPONENT else None


def monotone_search(slope: Callable[[float], float], at_start: float, may_extend: bool = False) -> float:
    """A length t at which ``slope(t)`` = ⟨F(x + t·move), move⟩ has not risen far above zero."""
    if not at_start < 0:
        return 1.0
    length, at_end = 1.0, slope(1.0)
    if may_extend and at_end < SHORTFALL * at_start:
        while length < LONGEST and slope(2 * length) < 0:
            length *= 2
        return length
    while not at_end <= -OVERSHOOT * at_start:
        if (length := length / 2) < SHORTEST:
            return turning_point(slope) or length
        at_end = slope(length)
    return length
