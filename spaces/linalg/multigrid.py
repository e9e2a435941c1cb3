"""A multigrid cycle, for all unknowns of a matrix or truncated to some of them."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hilbertvi.spaces.linalg.factorization import Factorization
from hilbertvi.spaces.linalg.hierarchy import GalerkinLevel, submatrix
from hilbertvi.spaces.linalg.rows import Rows, Smoother
from hilbertvi.spaces.validation import Array

WIDE_ROWS = 16  # with more entries than this, a second sweep on a coarse level costs more than it gains


class Cycle:
    """A V-cycle with Gauss-Seidel sweeps, forward and then backward, which is symmetric if the matrix is.

    A truncated one holds the unknowns that are not `free` at zero, and so must its right side be.
    """

    free: Array | None = None

    def __init__(self, level: GalerkinLevel, definite: bool, sweeps: int = 1) -> None:
        self.rows, self._level, self._definite = level.rows, level, definite
        self._sweeps = sweeps if level.matrix.nnz < WIDE_ROWS * level.matrix.shape[0] else 1
        self._coarser = None if level.coarsening is None else Cycle(level.coarser, definite, 2)

    def truncate(self, free: Array, rows: Rows, altered: Array | None = None) -> None:
        """To these unknowns, of a matrix that may have new entries in the `altered` rows and columns.

        A coarse unknown is free if the fine one at its place is. Its function is cut off where the fine ones are held.
        """
        changed = ~free if self.free is None else free != self.free
        if altered is not None:
            changed |= altered
        if not changed.any():
            return
        self.free, self.rows = free, rows
        for name in "_smooth", "_direct":
            vars(self).pop(name, None)
        if self._coarser is not None and self._level.coarsening is not None:
            wanted = free[self._level.coarsening.nodes]
            coarse = rows.coarsened_again(self._level.transfer, free, changed, self._coarser.rows, wanted)
            self._coarser.truncate(wanted, *coarse)

    def __call__(self, b: Array) -> Array:
        """Raises SingularMatrixError."""
        x, free = np.zeros(len(b)), self.free
        if self._coarser is None:
            where = slice(None) if free is None else free
            x[where] = self._direct.solve(b[where])
            return x
        prolongation, restriction = self._level.transfer
        for _ in range(self._sweeps):
            self._smooth(b, x, False)
        coarse = self._coarser(restriction.times(self.rows.times(x, free, b, -1), self._coarser.free))
        x = prolongation.times(coarse, free, x)
        for _ in range(self._sweeps):
            self._smooth(b, x, True)
        return x

    @cached_property
    def _smooth(self) -> Smoother:
        return self.rows.smoother(self.free)

    @cached_property
    def _direct(self) -> Factorization:
        matrix = self.rows.matrix if self.free is None else submatrix(self.rows.matrix, self.free, self.free)
        return Factorization(matrix.sorted_indices(), self._definite)  # a copy, since others share the pattern
