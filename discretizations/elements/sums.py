"""Adds the local matrices of cells into a sparse matrix."""

from __future__ import annotations

import numpy as np

from hilbertvi.discretizations.elements.dofs import DofMap, assemble
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.meshes.topology import CellIndex, as_indices
from hilbertvi.spaces.compiled.loop import is_worth_compiling
from hilbertvi.spaces.validation import Array, Matrix


class MatrixSum:
    """Keeps the local matrices, and lets SciPy add them up at the end."""

    def __init__(self, test: DofMap, trial: DofMap) -> None:
        self._test, self._trial = test, trial
        self._local = np.zeros((*test.cells.shape, trial.cells.shape[1]))

    def add(self, cells: CellIndex, local: Array, scales: Array | None = None) -> None:
        """`local` has a matrix for each of the cells or, with `scales`, one that they all have multiples of."""
        local = local if scales is None else scales[:, None, None] * local
        if isinstance(cells, slice):
            self._local[cells] += local
        else:
            size = self._local[0].size  # NumPy adds quickly only along one axis
            np.add.at(self._local.ravel(), (size * cells[:, None].astype(int) + np.arange(size)).ravel(), local.ravel())

    def matrix(self) -> Matrix:
        """With sorted rows and no zeros."""
        matrix = assemble(self._local, self._test, self._trial)
        matrix.eliminate_zeros()
        return matrix


class CompiledSum(MatrixSum):
    """Adds them straight into the entries of the matrix."""

    def __init__(self, test: DofMap, trial: DofMap, cell_order: Array | None) -> None:
        self._test, self._trial, self._cell_order = test, trial, cell_order
        self._pattern = test.whole.pattern_with(trial.whole, cell_order)
        self._data = np.zeros(self._pattern.size)

    def add(self, cells: CellIndex, local: Array, scales: Array | None = None) -> None:
        cells = as_indices(cells, len(self._test.cells))
        if scales is not None and self._cell_order is not None and len(cells) == len(self._cell_order):
            cells, scales = cells[self._cell_order], scales[self._cell_order]
        self._pattern.add(self._data, cells, local, scales)

    def matrix(self) -> Matrix:
        return self._pattern.matrix(self._data, self._test.kept, self._trial.kept)


def matrix_sum(test: DofMap, trial: DofMap, mesh: Mesh) -> MatrixSum:
    """For cells of this mesh. About a third of the local entries are distinct."""
    is_large = mesh.dim > 1 and is_worth_compiling(test.cells.size * trial.cells.shape[1] // 3)
    if not (is_large and test.shared and trial.shared):
        return MatrixSum(test, trial)
    return CompiledSum(test, trial, mesh._cell_order if len(test.cells) == mesh.num_cells else None)
