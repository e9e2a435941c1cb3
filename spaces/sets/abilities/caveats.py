"""What a result should say about how a set was discretised."""

from __future__ import annotations

from hilbertvi.spaces.sets.base import ConvexSet


class HasCaveats(ConvexSet):
    """A set that differs from the undiscretised one in a way that the user should hear of."""

    def discretization_caveats(self) -> tuple[str, ...]:
        """Clauses for `Result.assumptions`."""
        raise NotImplementedError


def caveats_of(C: ConvexSet) -> tuple[str, ...]:
    return C.discretization_caveats() if isinstance(C, HasCaveats) else ()
