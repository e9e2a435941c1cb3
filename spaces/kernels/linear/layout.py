"""A description of unknowns, from which a linear solve is planned."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hilbertvi.spaces.kernels.linear.hierarchy import Coarsening, restricted
from hilbertvi.spaces.validation import Array


class Layout(NamedTuple):
    """What a space knows of its coefficients, apart from any matrix."""

    dim: int = 2  # of their mesh, which sets how much a factorisation fills in
    coarsenings: Sequence[Coarsening] = ()  # the finest first
    blocks: tuple[int, ...] = ()  # how many belong to each factor of a product
    local: bool = False  # whether they couple only within cells, or along a boundary
    near_null: Array | None = None  # for a vector field, its rigid motions in columns

    @property
    def suits_multigrid(self) -> bool:
        """On a line or cell by cell a factorisation has no fill, and no cycle here knows how factors are coupled."""
        return self.dim > 1 and not self.local and not self.blocks

    def at(self, nodes: Array) -> Layout:
        """With the rigid motions of the coarse unknowns that sit at these fine ones."""
        return self if self.near_null is None else self._replace(near_null=self.near_null[nodes])

    def keeping(self, keep: Array) -> Layout:
        """That of the unknowns where `keep` is true."""
        parts = np.split(keep, np.cumsum(self.blocks)[:-1]) if self.blocks else []
        blocks = tuple(int(part.sum()) for part in parts)
        near_null = None if self.near_null is None else self.near_null[keep]
        return self._replace(coarsenings=restricted(self.coarsenings, keep), blocks=blocks, near_null=near_null)
