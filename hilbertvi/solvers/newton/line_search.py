"""A search along a Newton step that needs no objective, since the slope of a monotone F only grows along a line."""

from collections.abc import Callable

SHORTEST, LONGEST = 1e-15, 32.0
OVERSHOOT = 0.5  # the upward slope that is accepted at the end of a step, against the downward one at its start
SHORTFALL = 0.25  # a downward slope at the end above this share shows steep growth, where Newton's steps fall short


def monotone_search(slope: Callable[[float], float], at_start: float, may_extend: bool = False) -> float:
    """A length t at which ``slope(t)`` = ⟨F(x + t·move), move⟩ has not risen far above zero."""
    if not at_start < 0:
        return 1.0
    length, at_end = 1.0, slope(1.0)
    if may_extend and at_end < SHORTFALL * at_start:
        while length < LONGEST and slope(2 * length) < 0:
            length *= 2
        return length
    while length > SHORTEST and not at_end <= -OVERSHOOT * at_start:
        length /= 2
        at_end = slope(length)
    return length
