"""A way back into a set that has no projection."""

from __future__ import annotations

from collections.abc import Callable

from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.space import Vector


class Restoring(ConvexSet):
    """A set that knows a better way in than the segment to one Slater point. `correction_into` asks for it."""

    def own_correction(self) -> Callable[[Vector], Vector]:
        """A map from any point to a feasible one nearby."""
        raise NotImplementedError
