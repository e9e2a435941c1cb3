"""A description by linear inequalities, for quadratic programming."""

from __future__ import annotations

from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.sets.inequalities import Inequalities


class Polyhedral(ConvexSet, stands_in_for_project="as_inequalities"):
    """A set that may be a polyhedron in its coefficients."""

    def as_inequalities(self) -> Inequalities | None:
        """Its rows and bounds, or None if this instance is no polyhedron."""
        raise NotImplementedError

    def plane_count(self) -> int:
        """How many linear constraints `project` has to search through, which says how slow it is."""
        return 0


def inequalities_of(C: ConvexSet) -> Inequalities | None:
    return C.as_inequalities() if isinstance(C, Polyhedral) and C.may_skip_project("as_inequalities") else None


def plane_count_of(C: ConvexSet) -> int:
    return C.plane_count() if isinstance(C, Polyhedral) else 0
