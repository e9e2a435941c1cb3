"""Solves with a sparse matrix that may be singular, as Newton's is where solutions are not isolated."""

import numpy as np
import scipy.sparse as sp

from hilbertvi.spaces.linalg.factorization import SingularMatrixError
from hilbertvi.spaces.linalg.superlu import SparseLU
from hilbertvi.spaces.validation import Array, Matrix

FILTER_PASSES = 3  # each shrinks the part of the solution in the null space by the accuracy of the pivots there
EQUILIBRATION_PASSES = 5  # the scales need only be right in their order of magnitude


class LeastChange:
    """Gives a solution with no part in the null space, and ignores the part of a right side that has no solution.

    The matrix is equilibrated, shifted by `cutoff` in its first `shifted` rows, and factorised. That inverse is
    huge on the null space and nearly exact elsewhere, so multiplying by it and the matrix in turn filters the
    null space out. Raises SingularMatrixError if the shift does not help.
    """

    def __init__(self, matrix: Matrix, shifted: int, cutoff: float) -> None:
        matrix = sp.csc_array(matrix)
        matrix.eliminate_zeros()
        if not np.isfinite(matrix.data).all():
            raise SingularMatrixError("the matrix is not finite")
        # An unknown that appears in its own row alone, as at an active bound, is found afterwards.
        self._diagonal = matrix.diagonal()
        self._alone = (np.diff(matrix.indptr) == 1) & (self._diagonal != 0)
        self._core = np.flatnonzero(~self._alone)
        columns = matrix[:, self._core].tocsr()
        self._coupling = columns[np.flatnonzero(self._alone)]
        self._row_scales, self._column_scales, scaled = equilibrated(columns[self._core])
        self._shift = cutoff * (self._core < shifted)
        self._lu = SparseLU(scaled + sp.diags_array(self._shift), diag_pivot_thresh=0.01)

    def solve(self, rhs: Array) -> Array:
        core = self._lu.solve(self._row_scales * rhs[self._core])
        for _ in range(FILTER_PASSES):
            core -= self._lu.solve(self._shift * core)
        core *= self._column_scales
        result = np.empty(len(rhs))
        result[self._core] = core
        result[self._alone] = (rhs[self._alone] - self._coupling @ core) / self._diagonal[self._alone]
        return result


def equilibrated(matrix: Matrix) -> tuple[Array, Array, Matrix]:
    """Ruiz's scales for the rows and the columns, and the matrix with them, whose largest entries are near one."""
    entries = sp.coo_array(matrix, copy=True)
    row_scales, column_scales = np.ones(matrix.shape[0]), np.ones(matrix.shape[1])
    for _ in range(EQUILIBRATION_PASSES):
        sizes = np.abs(entries.data)
        for scales, index in ((row_scales, entries.row), (column_scales, entries.col)):
            largest = np.zeros(len(scales))
            np.maximum.at(largest, index, sizes)
            factors = 1 / np.sqrt(np.where(largest > 0, largest, 1.0))
            scales *= factors
            entries.data *= factors[index]
    return row_scales, column_scales, entries
