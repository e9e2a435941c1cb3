"""Where the local matrices of many cells go in a sparse matrix. It is for compiled loops."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hilbertvi.discretizations.meshes.topology import incidence_of
from hilbertvi.spaces.compiled import cells as loops
from hilbertvi.spaces.linalg.rows import NO_REALS, CompiledRows, made_by, places_in, sized
from hilbertvi.spaces.validation import Array, Matrix


class Pattern:
    """For the tables of the test and the trial functions in each cell.

    With a `cell_order`, cells and rows are stored in that order, so that a mesh that is numbered at random stays in the
    cache.
    """

    def __init__(self, test: Array, trial: Array, shape: tuple[int, int], cell_order: Array | None) -> None:
        is_square, (count, height), width = trial is test, test.shape, trial.shape[1]
        test, trial = (np.ascontiguousarray(table, np.int32) for table in (test, trial))
        assert len(trial) == count and test.view(np.uint32).max() < shape[0] and trial.view(np.uint32).max() < shape[1]
        self._row_places, self._cell_places = np.arange(shape[0], dtype=np.int32), None
        if cell_order is not None:
            self._row_places, self._cell_places = np.zeros(shape[0], np.int32), places_in(sized(cell_order, count))
            ordered, renumbered = np.empty_like(test), np.empty_like(test)
            loops.in_order_of_use(cell_order, test, ordered, renumbered, self._row_places)
            test, trial = renumbered, ordered if is_square else trial.take(cell_order, axis=0)
        incidence, slots = incidence_of(test, shape[0]), np.empty((count * height, width), np.int32)
        longest = int(np.diff(incidence.indptr).max()) * width

        def arguments() -> tuple[object, ...]:
            work = np.zeros(shape[1] + 1, np.int32), np.empty(shape[1] + 1, np.int32), np.empty(longest, np.int32)
            return incidence.indptr, incidence.indices, height, trial, slots, *work

        matrix = made_by(loops.pattern_rows, shape, slots.size / shape[0] / 2, arguments, has_data=False)
        self._test, self._slots, self._indptr, self._indices = test, slots, matrix.indptr, matrix.indices
        self.shape, self.size = shape, matrix.nnz

    def add(self, data: Array, cells: Array, local: Array, scales: Array | None) -> None:
        """Into the entries `data`. The other arguments are those of `MatrixSum.add`."""
        places = cells.astype(np.int32) if self._cell_places is None else self._cell_places[cells]
        local = np.ascontiguousarray(local).reshape(len(cells) if scales is None else 1, -1)
        assert places.view(np.uint32).max() < len(self._test) and data.shape == (self.size,)
        assert local.shape[1] == self._test.shape[1] * self._slots.shape[1]
        scales = NO_REALS if scales is None else sized(scales, len(cells))
        loops.add_local_matrices(places, local, scales, self._test, self._slots, self._indptr, data)

    def matrix(self, data: Array, rows: Array, columns: Array) -> Matrix:
        """These rows and columns, without zeros. Each row is sorted if the columns are."""
        whole = CompiledRows(sp.csr_array((data, self._indices, self._indptr), self.shape), is_from_loop=True)
        numbers = np.full(self.shape[1], -1, np.int32)
        numbers[columns] = np.arange(len(columns), dtype=np.int32)
        return whole.selected(self._row_places[rows], numbers, len(columns))
