"""Cartesian products of sets."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

from hilbertvi.spaces.array_space import Euclidean
from hilbertvi.spaces.operators.blocks import BlockDiagonal, Component, Inclusion
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.product import ProductSpace
from hilbertvi.spaces.sets.base import ConvexSet, as_set
from hilbertvi.spaces.sets.chart import Chart, product_chart
from hilbertvi.spaces.sets.cut import Cut, Shares, shares_under
from hilbertvi.spaces.sets.inequalities import Inequalities, multiplied
from hilbertvi.spaces.sets.splitting import Constraint, Splitting
from hilbertvi.spaces.space import Space, Vector


class ProductSet(ConvexSet):
    """The product of sets, in the `ProductSpace` of their spaces. A space stands for no constraint.

    Its multipliers are a tuple, one entry for each set.
    """

    def __init__(self, *sets: ConvexSet | Space) -> None:
        if not sets:
            raise ValueError("ProductSet needs at least one set")
        self.sets = tuple(as_set("each factor of a ProductSet", C) for C in sets)
        super().__init__(ProductSpace(*(C.space for C in self.sets)))

    def offers(self, ability: str) -> bool:
        return super().offers(ability) and all(C.offers(ability) for C in self.sets)

    def project(self, x: Vector) -> Vector:
        self.space.require_member("the point to project", x)
        return self.space._join([C.project(part) for C, part in self._paired(x)])

    def maximize(self, direction: Vector, near: Vector | None = None) -> Vector:
        self.space.require_member("the direction", direction)
        return self.space._join(
            [C._maximizer_near(*parts) for C, *parts in self._paired(direction, near or self.space.zero())]
        )

    def _reach(self, x: Vector) -> float:
        return math.hypot(*(C._reach(part) for C, part in self._paired(x)))

    def _truncation(self, x: Vector) -> float:
        return max(C._truncation(part) for C, part in self._paired(x))

    def _chart(self, size: float) -> Chart | None:
        charts = [chart for C in self.sets if (chart := C._chart(size)) is not None]
        return product_chart(self.space, charts) if len(charts) == len(self.sets) else None

    def __repr__(self) -> str:
        return f"ProductSet({', '.join(map(repr, self.sets))})"

    def _paired(self, *vectors: Vector) -> Iterator[tuple[Any, ...]]:
        return zip(self.sets, *(self.space.split_raw(v.raw) for v in vectors), strict=True)

    def _contains(self, x: Vector) -> bool:
        return all(part in C for C, part in self._paired(x))

    def _level(self, x: Vector) -> float:
        return max(C._level(part) for C, part in self._paired(x))

    def _cuts(self, x: Vector, above: float = 0.0) -> list[Cut]:
        return [
            cut.under(i)._replace(normal=Inclusion(self.space, i)(cut.normal))
            for i, (C, part) in enumerate(self._paired(x))
            for cut in C._cuts(part, above)
        ]

    def _from_shares(self, x: Vector, shares: Shares) -> tuple[Any, ...]:
        return tuple(C._from_shares(part, shares_under(i, shares)) for i, (C, part) in enumerate(self._paired(x)))

    @cached_property
    def _correction(self) -> Callable[[Vector], Vector]:
        return self._correct_factors

    def _correct_factors(self, x: Vector) -> Vector:
        return self.space._join([C._correction(part) for C, part in self._paired(x)])

    def _linearize(self, z: Vector) -> tuple[Vector, LinearOperator]:
        points, derivatives = zip(*(C._linearize(part) for C, part in self._paired(z)), strict=True)
        return self.space._join(points), BlockDiagonal(self.space, derivatives)

    def _residual(self, x: Vector, value: Vector) -> Vector:
        return self.space._join([C._residual(*parts) for C, *parts in self._paired(x, value)])

    def _multipliers(self, x: Vector, normal: Vector) -> tuple[Any, ...]:
        return tuple(C._multipliers(*parts) for C, *parts in self._paired(x, normal))

    def _splitting(self) -> Splitting | None:
        parts = [part for C in self.sets if (part := C._splitting()) is not None]
        if len(parts) < len(self.sets):
            return None

        def report(x: Vector, normal: Vector, forces: Iterator[Vector]) -> tuple[Any, ...]:
            blocks = zip(parts, self._paired(x, normal), strict=True)
            return tuple(part.report(point, force, forces) for part, (_, point, force) in blocks)

        constraints = tuple(
            Constraint(c.operator @ Component(self.space, i), c.target)
            for i, part in enumerate(parts)
            for c in part.constraints
        )
        return Splitting(ProductSet(*(part.simple for part in parts)), constraints, report)

    def _plane_count(self) -> int:
        return sum(C._plane_count() for C in self.sets)

    def _inequalities(self) -> Inequalities | None:
        parts = [part for C in self.sets if (part := C._inequalities()) is not None]
        return multiplied(parts) if len(parts) == len(self.sets) else None

    def _rebased(self, space: Any) -> ConvexSet:
        return ProductSet(*(C._rebased(s) for C, s in zip(self.sets, space.spaces, strict=True)))

    def _caveats(self) -> tuple[str, ...]:
        return tuple(note for C in self.sets for note in C._caveats())


def coefficient_space(space: Any) -> Any:
    """The same arrays with the plain dot product, factor by factor in a product."""
    if isinstance(space, ProductSpace):
        return ProductSpace(*map(coefficient_space, space.spaces))
    return Euclidean(space.dim)
