"""Bounds hold at the nodes. This measures how far a solution breaks them in between."""

from __future__ import annotations

from collections.abc import Iterator

from hilbertvi.spaces.array_space import ArraySpace, Overshoot
from hilbertvi.spaces.sets.abilities import bounds_of
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.sets.intersection import Intersection
from hilbertvi.spaces.sets.preimage import Preimage
from hilbertvi.spaces.sets.product_set import ProductSet
from hilbertvi.spaces.space import Vector


def overshoots(C: ConvexSet, x: Vector) -> Iterator[Overshoot]:
    """One for each box in the set whose functions can overshoot."""
    if isinstance(C, Intersection):
        for member in C.sets:
            yield from overshoots(member, x)
    elif isinstance(C, ProductSet):
        for factor, part in zip(C.sets, C.space.parts_of(x), strict=True):
            yield from overshoots(factor, part)
    elif isinstance(C, Preimage):
        if isinstance(C.target.space, ArraySpace) and C.target.space.can_overshoot:
            yield from overshoots(C.target, C.operator(x))
    elif isinstance(C.space, ArraySpace) and C.space.can_overshoot and (bounds := bounds_of(C)) is not None:
        yield C.space.overshoot(x, *bounds)
