"""A description by constraints Kx ∈ T, for the augmented Lagrangian and the KKT certificate."""

from __future__ import annotations

from hilbertvi.spaces.sets.abilities.multipliers import multipliers_of
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.sets.splitting import Splitting


class Splittable(ConvexSet):
    """A set made of parts that have projections, though it may have none itself."""

    def as_splitting(self) -> Splitting | None:
        """The set as {x ∈ S : Kᵢx ∈ Tᵢ}, or None if a part has no projection."""
        raise NotImplementedError


def splitting_of(C: ConvexSet) -> Splitting | None:
    """Any other set with a projection is its own simple part, with no constraints."""
    if isinstance(C, Splittable):
        return C.as_splitting()
    if not C.offers("project"):
        return None
    return Splitting(C, (), lambda x, normal, forces: multipliers_of(C, x, normal))
