"""The same set under another inner product, for studies that compare geometries."""

from __future__ import annotations

from typing import Any

from hilbertvi.spaces.sets.base import ConvexSet


class Rebasable(ConvexSet):
    """A set that can be described without the inner product of its space."""

    def rebased_to(self, space: Any) -> ConvexSet | None:
        """The set of the same coefficients in `space`, or None if this instance cannot be moved."""
        raise NotImplementedError


def rebased(C: ConvexSet, space: Any) -> ConvexSet:
    moved = C.rebased_to(space) if isinstance(C, Rebasable) else None
    if moved is None:
        raise TypeError(
            f"{C!r} cannot be moved to another inner product. Use the built-in sets, or geometry='hilbert'."
        )
    return moved
