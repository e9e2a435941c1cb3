"""A multigrid cycle, for all unknowns of a matrix or truncated to some of them."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hilbertvi.spaces.linalg.factorization import Factorization
from hilbertvi.spaces.linalg.hierarchy import GalerkinLevel, submatrix
from hilbertvi.spaces.linalg.rows import Rows, Smoother
from hilbertvi.spaces.validation import Array


class Cycle:
    """A V-cycle with two Gauss-Seidel sweeps on the way up.

    With none on the way down it needs no residuals, and reads each matrix twice where a symmetric one of the same rate
    reads it three times. A truncated one holds the unknowns that are not `free` at zero, and so must its right side be.
    """

    free: Array | None = None

    def __init__(self, level: GalerkinLevel, definite: bool) -> None:
        self.rows, self._level, self._definite = level.rows, level, definite
        self._coarser = None if level.coarsening is None else Cycle(level.coarser, definite)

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
        if self._coarser is None:
            x, where = np.zeros(len(b)), slice(None) if self.free is None else self.free
            x[where] = self._direct.solve(b[where])
            return x
        prolongation, restriction = self._level.transfer
        x = prolongation.times(self._coarser(restriction.times(b, self._coarser.free)), self.free)
        self._smooth(b, x, False)
        self._smooth(b, x, not self._definite)  # under advection, one of the two should run with the flow
        return x

    @cached_property
    def _smooth(self) -> Smoother:
        return self.rows.smoother(self.free)

    @cached_property
    def _direct(self) -> Factorization:
        matrix = self.rows.matrix if self.free is None else submatrix(self.rows.matrix, self.free, self.free)
        return Factorization(matrix.sorted_indices(), self._definite)  # a copy, since others share the pattern
