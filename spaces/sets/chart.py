"""Polytopes as the images of products of simplices."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hilbertvi.spaces.product import ProductSpace
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array


@dataclass(frozen=True)
class Chart:
    """Barycentric weights p ≥ 0 that sum to one in each block, and the linear map from them to points.

    Attributes
    ----------
    blocks
        The block of each weight, in increasing order.
    masses
        How much each block counts. They sum to one, and keep lengths independent of the mesh.
    center
        The weights of a point in the middle.
    costs
        Maps F(x) to the inner products with the vertices, each divided by the mass of its block.
    locate
        Maps a point of the set to weights for it.
    artificial
        Marks the weights of vertices that only truncate an unbounded set.
    """

    blocks: Array
    masses: Array
    center: Array
    point: Callable[[Array], Vector]
    costs: Callable[[Vector], Array]
    locate: Callable[[Vector], Array]
    artificial: Array | bool = False

    @cached_property
    def starts(self) -> Array:
        return np.flatnonzero(np.diff(self.blocks, prepend=-1))

    def sums(self, a: Array) -> Array:
        """Over each block, along the last axis."""
        return np.add.reduceat(a, self.starts, axis=-1)

    def normalized(self, a: Array) -> Array:
        return a / self.sums(a)[..., self.blocks]

    def excess(self, costs: Array) -> Array:
        """Over the least cost in each block."""
        return costs - np.minimum.reduceat(costs, self.starts)[self.blocks]


def one_block(
    center: Array, point: Callable[[Array], Vector], costs: Callable[[Vector], Array], locate: Callable[[Vector], Array]
) -> Chart:
    return Chart(np.zeros(len(center), int), np.ones(1), center, point, costs, locate)


def product_chart(space: ProductSpace, charts: Sequence[Chart]) -> Chart:
    ends = np.cumsum([len(chart.center) for chart in charts])[:-1]
    firsts = np.cumsum([0, *(len(chart.masses) for chart in charts[:-1])])
    paired = lambda x: zip(charts, space.split_raw(x.raw), strict=True)
    return Chart(
        np.concatenate([chart.blocks + first for chart, first in zip(charts, firsts, strict=True)]),
        np.concatenate([chart.masses for chart in charts]) / len(charts),
        np.concatenate([chart.center for chart in charts]),
        lambda p: space._join([chart.point(part) for chart, part in zip(charts, np.split(p, ends), strict=True)]),
        lambda value: len(charts) * np.concatenate([chart.costs(part) for chart, part in paired(value)]),
        lambda x: np.concatenate([chart.locate(part) for chart, part in paired(x)]),
        np.concatenate([np.broadcast_to(chart.artificial, len(chart.center)) for chart in charts]),
    )
