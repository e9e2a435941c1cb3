"""Coarser versions of a set of unknowns, for multigrid and nested iteration."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import overload

import numpy as np
import scipy.sparse as sp

from hilbertvi.spaces.linalg.rows import Rows, Transfer, compact
from hilbertvi.spaces.validation import Array, Matrix

COARSEST = 400  # unknowns. A level this small is cheap to solve directly, so it is not coarsened.
SHORTEST_LINE = 10  # on a line an active set moves by one node in a step, so coarse starts must go far down


@dataclass(frozen=True, eq=False)
class Coarsening:
    """`prolongation` interpolates from coarse unknowns, which sit at the fine ones numbered `nodes`."""

    prolongation: Matrix
    nodes: Array

    @cached_property
    def restriction(self) -> Matrix:
        return self.prolongation.T.tocsr()


class SystemCoarsening(Coarsening):
    """A coarsening of a vector field. No scalar algebraic one follows the last, since it would lose the rotations."""


class Deferred(Sequence[Coarsening]):
    """Coarse levels that are made when one is first asked for, since a factorisation needs none."""

    def __init__(self, make: Callable[[], list[Coarsening]]) -> None:
        self._make = make

    @cached_property
    def _levels(self) -> list[Coarsening]:
        return self._make()

    @overload
    def __getitem__(self, index: int) -> Coarsening: ...
    @overload
    def __getitem__(self, index: slice) -> list[Coarsening]: ...
    def __getitem__(self, index: int | slice) -> Coarsening | list[Coarsening]:
        return self._levels[index]

    def __len__(self) -> int:
        return len(self._levels)

    def __bool__(self) -> bool:
        return "_levels" not in vars(self) or bool(self._levels)


class GalerkinLevel:
    """A sparse matrix with its Galerkin coarse matrices, which are made when first needed.

    They come from the given coarsenings as far as those go, and then from algebraic ones.
    """

    def __init__(
        self, rows: Rows, coarsenings: Sequence[Coarsening] = (), is_last: bool = False, coarsest: int = COARSEST
    ) -> None:
        self._is_last, self._coarsest = is_last, coarsest
        self.rows, self.matrix, self._given = rows, rows.matrix, tuple(coarsenings)

    @cached_property
    def coarsening(self) -> Coarsening | None:
        if self.matrix.shape[0] <= self._coarsest or self._is_last:
            return None
        if not self._given and self.matrix.shape[0] <= COARSEST:
            return None
        found = self._given[0] if self._given else _algebraic(self.matrix)
        return found if 0 < len(found.nodes) < 0.9 * self.matrix.shape[0] else None

    @cached_property
    def transfer(self) -> Transfer:
        assert self.coarsening is not None
        return Transfer(self.rows.alike(self.coarsening.prolongation), self.rows.alike(self.coarsening.restriction))

    @cached_property
    def coarser(self) -> GalerkinLevel:
        is_last = isinstance(self.coarsening, SystemCoarsening) and len(self._given) == 1
        return GalerkinLevel(self.rows.coarsened(self.transfer), self._given[1:], is_last, self._coarsest)

    def coarsenings(self) -> list[Coarsening]:
        return [] if self.coarsening is None else [self.coarsening, *self.coarser.coarsenings()]


def restricted(coarsenings: Sequence[Coarsening], keep: Array) -> list[Coarsening]:
    """The coarsenings of the functions that vanish where `keep` is false."""
    result = []
    for level in coarsenings:
        coarse = keep[level.nodes]
        nodes = (np.cumsum(keep) - 1)[level.nodes[coarse]]
        result.append(replace(level, prolongation=submatrix(level.prolongation, keep, coarse), nodes=nodes))
        keep = coarse
    return result


def submatrix(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    """The rows and columns that two boolean masks select."""
    if rows.all() and columns.all():
        return matrix
    part = matrix[np.flatnonzero(rows)]
    number = np.where(columns, np.cumsum(columns, dtype=part.indices.dtype) - 1, 0).astype(part.indices.dtype)
    part.data *= columns[part.indices]
    part = sp.csr_array((part.data, number[part.indices], part.indptr), shape=(part.shape[0], int(columns.sum())))
    part.eliminate_zeros()
    return part


def added(A: Matrix, B: Matrix, factor: float) -> Matrix:
    """A + factor·B. With one pattern, as the matrices of an unstructured mesh have, only the entries are added."""
    if not (np.array_equal(A.indptr, B.indptr) and np.array_equal(A.indices, B.indices) and A.has_canonical_format):
        return A + (B if factor == 1 else factor * B)
    return sp.csr_array((A.data + factor * B.data, A.indices.copy(), A.indptr.copy()), A.shape)


def in_rows(matrix: Matrix) -> Matrix:
    """The matrix in CSR format: the same object if it has that, so that what was prepared for it is found again."""
    return matrix if isinstance(matrix, sp.csr_array) else sp.csr_array(matrix)


def _algebraic(matrix: Matrix) -> Coarsening:
    """Ruge–Stüben coarsening, whose coarse unknowns are among the fine ones, so that bounds carry over."""
    from pyamg.classical import interpolate, split
    from pyamg.strength import classical_strength_of_connection

    matrix = matrix.sorted_indices()
    strength = classical_strength_of_connection(matrix, theta=0.25, norm="min")
    chosen = split.RS(strength, second_pass=matrix.nnz < 10 * matrix.shape[0])
    with np.errstate(all="ignore"):
        prolongation = compact(interpolate.direct_interpolation(matrix, strength, chosen))
    return Coarsening(prolongation, np.flatnonzero(chosen) if np.isfinite(prolongation.data).all() else np.arange(0))
