"""A description by weights on vertices, for path following."""

from __future__ import annotations

from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.sets.chart import Chart
from hilbertvi.spaces.space import Vector


class Charted(ConvexSet):
    """A polytope that is the image of a product of simplices."""

    def as_chart(self, size: float) -> Chart | None:
        """The map from the weights. Where the set is unbounded, it is cut off `size` wide."""
        raise NotImplementedError

    def chart_size_for(self, x: Vector) -> float:
        """A first such size, which leaves x well inside. A bounded set needs none."""
        return 0.0


def chart_of(C: ConvexSet, size: float) -> Chart | None:
    return C.as_chart(size) if isinstance(C, Charted) else None


def chart_size_for(C: ConvexSet, x: Vector) -> float:
    return C.chart_size_for(x) if isinstance(C, Charted) else 0.0
