"""Adds the local matrices of cells into a sparse matrix."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hilbertvi.discretizations.elements.dofs import DofMap, assemble
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.meshes.topology import CellIndex, as_indices
from hilbertvi.spaces.compiled import cells as loops
from hilbertvi.spaces.compiled.loop import is_worth_compiling
from hilbertvi.spaces.linalg.rows import NO_REALS, CompiledRows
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
            np.add.at(self._local, cells, local)

    def matrix(self) -> Matrix:
        """With sorted rows and no zeros."""
        matrix = assemble(self._local, self._test, self._trial)
        matrix.eliminate_zeros()
        return matrix


class CompiledSum(MatrixSum):
    """Adds them straight into the entries of the matrix."""

    def __init__(self, test: DofMap, trial: DofMap) -> None:
        self._test, self._trial = test, trial
        self._pattern = test.whole.pattern_with(trial.whole)
        self._data = np.zeros(len(self._pattern.indices))

    def add(self, cells: CellIndex, local: Array, scales: Array | None = None) -> None:
        test, pattern = self._test.whole.cells, self._pattern
        cells = as_indices(cells, len(test)).astype(np.int32)
        local = np.ascontiguousarray(local).reshape(len(cells) if scales is None else 1, -1)
        assert local.shape[1] == test.shape[1] * pattern.slots.shape[1] and cells.view(np.uint32).max() < len(test)
        assert scales is None or scales.shape == cells.shape
        given = cells, local, NO_REALS if scales is None else scales, test, pattern.slots, pattern.indptr, self._data
        loops.add_local_matrices(0, len(pattern.indptr), *given)

    def matrix(self) -> Matrix:
        test, trial, pattern = self._test, self._trial, self._pattern
        whole = CompiledRows(sp.csr_array((self._data, pattern.indices, pattern.indptr), pattern.shape))
        numbers = np.full(pattern.shape[1], -1, np.int32)
        numbers[trial.kept] = np.arange(trial.size)
        return whole.selected(test.kept, numbers, trial.size)


def matrix_sum(test: DofMap, trial: DofMap, mesh: Mesh) -> MatrixSum:
    """For cells of this mesh. About a third of the local entries are distinct."""
    is_large = mesh.dim > 1 and is_worth_compiling(test.cells.size * trial.cells.shape[1] // 3)
    return (CompiledSum if is_large and test.shared and trial.shared else MatrixSum)(test, trial)
