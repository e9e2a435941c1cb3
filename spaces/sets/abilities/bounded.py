"""A bound on the size of a set."""

from __future__ import annotations

import math

from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.space import Vector


class Bounded(ConvexSet):
    """A set that knows how far it extends."""

    def reach_from(self, x: Vector) -> float:
        """A bound on the distance from x to any point of the set. It may be infinite."""
        raise NotImplementedError


def reach_of(C: ConvexSet, x: Vector) -> float:
    return C.reach_from(x) if isinstance(C, Bounded) else math.inf
