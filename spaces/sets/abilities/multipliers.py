"""Multipliers in the form that a user of the set expects."""

from __future__ import annotations

from typing import Any

from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.space import Vector


class ReportsMultipliers(ConvexSet):
    """A set whose multipliers are something other than a vector of its normal cone, as a ball's is a number."""

    def multipliers_at(self, x: Vector, normal: Vector) -> Any:
        """What `Result.multipliers` shows for this vector of the normal cone at x."""
        raise NotImplementedError


def multipliers_of(C: ConvexSet, x: Vector, normal: Vector) -> Any:
    return C.multipliers_at(x, normal) if isinstance(C, ReportsMultipliers) else normal
