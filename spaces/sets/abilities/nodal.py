"""Bounds at the nodes, for Newton's sparse route."""

from __future__ import annotations

from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.validation import Array


class NodalBounds(ConvexSet, stands_in_for_project="bounds_at_nodes"):
    """A set that may be {lower ≤ x ≤ upper} in its coefficients. `box_of` turns it into a `Box`."""

    def bounds_at_nodes(self) -> tuple[Array, Array] | None:
        """The two arrays, infinite where there is no bound, or None if this instance is not of that form."""
        raise NotImplementedError


def bounds_of(C: ConvexSet) -> tuple[Array, Array] | None:
    return C.bounds_at_nodes() if isinstance(C, NodalBounds) and C.may_skip_project("bounds_at_nodes") else None
