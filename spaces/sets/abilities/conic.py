"""Sets that are sparse rows and small balls, as the interior-point method needs them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from hilbertvi.spaces.array_space import ArraySpace
from hilbertvi.spaces.kernels.cones.problem import Cones, bound_rows
from hilbertvi.spaces.sets.abilities.nodal import bounds_of
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.validation import Array


class ConicForm(NamedTuple):
    """`fixed` is NaN where an unknown is free.

    `report` takes the multipliers of the groups, and the force at the fixed unknowns, and returns the set's own.
    """

    groups: list[Cones]
    fixed: Array
    report: Callable[[list[Array], Array], Any]


class Conic(ConvexSet, stands_in_for_project="as_cones"):
    def as_cones(self) -> ConicForm | None:
        raise NotImplementedError


def cones_of(C: ConvexSet) -> ConicForm | None:
    """The set's own form, or that of its bounds at the nodes."""
    if isinstance(C.space, ArraySpace) and (bounds := bounds_of(C)) is not None:
        groups, fixed = bound_rows(bounds[0], bounds[1], C.space.nodal_weights())

        def report(multipliers: list[Array], reaction: Array) -> Any:
            return C.space.riesz(sum((g.matrix.T @ m for g, m in zip(groups, multipliers, strict=True)), reaction))

        return ConicForm(groups, fixed, report)
    return C.as_cones() if isinstance(C, Conic) and C.may_skip_project("as_cones") else None
