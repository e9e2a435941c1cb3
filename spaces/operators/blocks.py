"""Operators on the factors of a product space."""

from __future__ import annotations

from collections.abc import Sequence

import scipy.sparse as sp

from hilbertvi.spaces.linalg.realization import Realization, side_by_side
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.product import ArrayProduct, ProductSpace
from hilbertvi.spaces.space import Vector


def _selection(space: ArrayProduct, index: int) -> Realization:
    part = space._slices[index]
    return Realization.of(sp.eye_array(part.stop - part.start, space.dim, k=part.start))


class Component(LinearOperator):
    def __init__(self, space: ProductSpace, index: int) -> None:
        self.domain, self.codomain, self._index = space, space.spaces[index], index

    def apply_unchecked(self, x: Vector) -> Vector:
        return self.domain.split_raw(x.raw)[self._index]

    def make_adjoint(self) -> LinearOperator:
        return Inclusion(self.domain, self._index)

    def realization(self) -> Realization | None:
        return _selection(self.domain, self._index) if isinstance(self.domain, ArrayProduct) else None


class Inclusion(LinearOperator):
    def __init__(self, space: ProductSpace, index: int) -> None:
        self.domain, self.codomain, self._index = space.spaces[index], space, index

    def apply_unchecked(self, x: Vector) -> Vector:
        return self.codomain._join([x if i == self._index else s.zero() for i, s in enumerate(self.codomain.spaces)])

    def make_adjoint(self) -> LinearOperator:
        return Component(self.codomain, self._index)

    def realization(self) -> Realization | None:
        return _selection(self.codomain, self._index).transposed() if isinstance(self.codomain, ArrayProduct) else None


class BlockDiagonal(LinearOperator):
    def __init__(self, space: ProductSpace, blocks: Sequence[LinearOperator]) -> None:
        self.domain = self.codomain = space
        self._blocks = blocks

    def apply_unchecked(self, x: Vector) -> Vector:
        return self.domain._join([A(part) for A, part in zip(self._blocks, self.domain.split_raw(x.raw), strict=True)])

    def make_adjoint(self) -> LinearOperator:
        return BlockDiagonal(self.domain, [A.adjoint for A in self._blocks])

    def realization(self) -> Realization | None:
        parts = [part for A in self._blocks if (part := A.realization()) is not None]
        return side_by_side(parts) if len(parts) == len(self._blocks) else None
