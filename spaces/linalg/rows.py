"""What multigrid does with a sparse matrix: by SciPy and PyAMG if the problem is small, and else by compiled loops."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hilbertvi.spaces.compiled import sparse
from hilbertvi.spaces.compiled.loop import Loop
from hilbertvi.spaces.compiled.threads import in_threads, pieces, thread_count
from hilbertvi.spaces.validation import Array, Matrix, require_valid_indices

Smoother = Callable[[Array, Array, bool], None]  # (b, x, backwards), which sweeps over x in place
NO_REALS, NO_FLAGS = np.zeros(0), np.zeros(0, bool)


class Transfer(NamedTuple):
    prolongation: Rows
    restriction: Rows


class Rows:
    """A CSR matrix. Its methods take `free` as a mask of the unknowns, or None for all of them."""

    is_altered = False  # whether `with_entries` made it

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = compact(matrix)
        self.arrays = self.matrix.indptr, self.matrix.indices, self.matrix.data

    @cached_property
    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    def alike(self, matrix: Matrix) -> Self:
        return type(self)(matrix)

    def with_entries(self, data: Array, diagonal: Array) -> Self:
        """Another matrix with the same pattern."""
        assert data.shape == self.matrix.data.shape
        other = copy.copy(self)
        other.matrix = sp.csr_array((data, self.matrix.indices, self.matrix.indptr), self.matrix.shape)
        other.arrays, other.diagonal, other.is_altered = (*self.arrays[:2], other.matrix.data), diagonal, True
        return other

    def plus(self, rows: Array, columns: Array, values: Array) -> Self:
        """With these values added to distinct entries that the matrix already has."""
        indptr, indices, data = self.arrays
        counts = indptr[rows + 1] - indptr[rows]
        entries = np.arange(counts.sum()) + (indptr[rows] - np.cumsum(counts) + counts).repeat(counts)
        data, diagonal = data.copy(), self.diagonal.copy()
        data[entries[indices[entries] == columns.repeat(counts)]] += values
        diagonal[rows[rows == columns]] += values[rows == columns]
        return self.with_entries(data, diagonal)

    def times(self, x: Array, free: Array | None = None, base: Array | None = None, factor: float = 1.0) -> Array:
        """base + factor·Ax in the free rows, and zero in the others."""
        result = self.matrix @ x
        if factor != 1:
            result *= factor
        if base is not None:
            result += base
        if free is not None:
            result *= free
        return result

    def magnitudes_times(self, x: Array) -> Array:
        indptr, indices, data = self.arrays
        return sp.csr_array((np.abs(data), indices, indptr), self.matrix.shape) @ x

    def parts(self) -> Array:
        """A label for each unknown, which is the same throughout a connected part of the pattern."""
        return connected_components(self.matrix, directed=False)[1]

    def smoother(self, free: Array | None) -> Smoother:
        """Gauss-Seidel sweeps over the free unknowns."""
        from pyamg.amg_core import gauss_seidel_indexed

        rows = (np.arange(self.matrix.shape[0]) if free is None else np.flatnonzero(free)).astype(np.int32)
        ranges = {False: (0, len(rows), 1), True: (len(rows) - 1, -1, -1)}
        return lambda b, x, backwards: gauss_seidel_indexed(*self.arrays, x, b, rows, *ranges[backwards])

    def renumbered(self, order: Array) -> Self:
        """With its rows and its columns in this order."""
        rows = self.matrix[order]
        return self.alike(sp.csr_array((rows.data, places_in(order)[rows.indices], rows.indptr), rows.shape))

    def coarsened(self, transfer: Transfer) -> Self:
        """Galerkin's coarse matrix."""
        return self.alike(transfer.restriction.matrix @ (self.matrix @ transfer.prolongation.matrix))

    def coarsened_again(
        self, transfer: Transfer, free: Array, changed: Array, known: Rows, wanted: Array
    ) -> tuple[Rows, Array]:
        """Galerkin's coarse matrix of the free unknowns, at least in the `wanted` rows, and the rows that may be new.

        The one that is `known` was made when only the `changed` rows and columns were otherwise. If it came from this
        method too, it may be overwritten.
        """
        indptr, indices, data = transfer.prolongation.arrays
        P = sp.csr_array((data * free.repeat(np.diff(indptr)), indices, indptr), transfer.prolongation.matrix.shape)
        indptr, indices, data = transfer.restriction.arrays
        R = sp.csr_array((data * free[indices], indices, indptr), P.shape[::-1])
        return self.alike(R @ (self.matrix @ P)), wanted


class CompiledRows(Rows):
    """The loops trust what they get, so the indices are checked here, and the lengths of arrays at each call."""

    def __init__(self, matrix: Matrix, is_from_loop: bool = False) -> None:
        if not is_from_loop:
            require_valid_indices("the matrix", matrix)
        super().__init__(matrix)
        indptr, indices, data = map(np.ascontiguousarray, self.arrays)
        self.arrays = indptr, indices, data.astype(float, copy=False)
        self._sweep_order: list[tuple[list[Array], Array]] = []  # shared with the copies that `with_entries` makes

    def times(self, x: Array, free: Array | None = None, base: Array | None = None, factor: float = 1.0) -> Array:
        rows, columns = self.matrix.shape
        base, free = NO_REALS if base is None else sized(base, rows), NO_FLAGS if free is None else sized(free, rows)
        result = np.empty(rows)
        sparse.add_product.over(rows, *self.arrays, sized(x, columns), float(factor), base, free, result)
        return result

    def magnitudes_times(self, x: Array) -> Array:
        result = np.empty(self.matrix.shape[0])
        sparse.product_of_magnitudes.over(len(result), *self.arrays, sized(x, self.matrix.shape[1]), result)
        return result

    def parts(self) -> Array:
        labels = np.arange(self.matrix.shape[0], dtype=np.int32)
        sparse.join_parts(*self.arrays[:2], sized(labels, self.matrix.shape[1]))
        return labels

    def smoother(self, free: Array | None) -> Smoother:
        steps = np.zeros(len(self.diagonal))
        np.divide(1, self.diagonal, out=steps, where=(self.diagonal != 0) & (True if free is None else free))
        return lambda b, x, backwards: self.sweep(sparse.gauss_seidel, backwards, [steps, b], x)

    def sweep(self, loop: Loop[None], backwards: bool, given: list[Array], x: Array) -> None:
        """The pieces run side by side, and then the rows between them, so it is a true Gauss-Seidel sweep."""
        n = self.matrix.shape[0]
        assert self.matrix.shape[1] == n and x.shape == (n,)
        arguments = *self.arrays, *(own if own is NO_REALS else sized(own, n) for own in given), x
        if not self._sweep_order:
            order = np.empty(n, np.int32)
            parts = list(zip(pieces(n), sparse.sweep_order.over(n, *self.arrays[:2], order), strict=True))
            between = np.concatenate([order[end:stop][::-1] for (_, stop), end in parts])
            self._sweep_order.append(([order[start:end] for (start, _), end in parts], between))
        inner, between = self._sweep_order[0]
        for stage in ([between], inner) if backwards else (inner, [between]):
            in_threads(lambda rows: loop(rows, backwards, *arguments), [rows for rows in stage if len(rows)])

    def renumbered(self, order: Array) -> Self:
        return type(self)(self.selected(order, places_in(order), len(order)), is_from_loop=True)

    def selected(self, rows: Array, numbers: Array, width: int) -> Matrix:
        """These rows without their zeros, and with new `numbers` for the columns, among which −1 drops one."""
        rows, numbers = rows.astype(np.int32, copy=False), sized(numbers, self.matrix.shape[1])
        assert rows.view(np.uint32).max(initial=0) < self.matrix.shape[0]
        per_row = self.matrix.nnz / self.matrix.shape[0]
        return made_by(sparse.selected_rows, (len(rows), width), per_row, lambda: (rows, numbers, *self.arrays))

    def coarsened(self, transfer: Transfer) -> Self:
        rows = np.arange(transfer.restriction.matrix.shape[0], dtype=np.int32)
        coarse = type(self)(self._galerkin_rows(transfer, rows, NO_FLAGS), is_from_loop=True)
        coarse.matrix.indices.flags.writeable = False  # SciPy would sort them, but `coarsened_again` needs their order
        coarse.diagonal = coarse.matrix.data[coarse.matrix.indptr[:-1]]
        return coarse

    def coarsened_again(
        self, transfer: Transfer, free: Array, changed: Array, known: Rows, wanted: Array
    ) -> tuple[Rows, Array]:
        n, marks = self.matrix.shape[0], np.zeros(transfer.prolongation.matrix.shape[1], bool)
        listed = np.flatnonzero(sized(changed, n)).astype(np.int32)
        sparse.mark_coarse_rows(listed, *self.arrays[:2], *transfer.prolongation.arrays[:2], marks)
        rows = np.flatnonzero(marks := marks & wanted).astype(np.int32)
        if not len(rows):
            return known, marks
        if not known.is_altered:
            known = known.with_entries(known.matrix.data.copy(), known.diagonal.copy())
        new, starts = self._galerkin_rows(transfer, rows, sized(free, n)), known.matrix.indptr[rows]
        known.arrays[2][np.arange(new.nnz) + (starts - new.indptr[:-1]).repeat(np.diff(new.indptr))] = new.data
        known.diagonal[rows] = known.arrays[2][starts]
        return known, marks

    def _galerkin_rows(self, transfer: Transfer, rows: Array, free: Array) -> Matrix:
        P, R = transfer
        n, coarse = P.matrix.shape
        assert self.matrix.shape == (n, n) and R.matrix.shape == (coarse, n)

        def arguments() -> tuple[Array, ...]:
            size = n + coarse + 2
            work = np.zeros(size, np.int32), np.empty(size, np.int32), np.zeros(size)
            return rows, free, *R.arrays, *self.arrays, *P.arrays, *work

        return made_by(sparse.galerkin_rows, (len(rows), coarse), 4 * self.matrix.nnz / n, arguments)


def made_by(
    loop: Loop[int], shape: tuple[int, int], per_row: float, arguments: Callable[[], tuple], has_data: bool = True
) -> Matrix:
    """The CSR matrix whose rows a loop writes, given a guess of their length. `arguments` may make room for its work.

    The loop takes a start, a stop, the lengths of all rows, room for indices and for data, and then the arguments.
    It returns the row at which the room ran out, or else the stop.
    """
    indptr = np.zeros(shape[0] + 1, np.int32)
    counts = indptr[1:]

    def made(piece: tuple[int, int]) -> tuple[Array, Array]:
        (start, stop), used = piece, 0
        indices = np.empty(int(1.05 * per_row * (stop - start)) + 64, np.int32)
        data = np.empty(len(indices) * has_data)
        while True:
            reached = loop(start, stop, counts, indices[used:], data[used:], *arguments())
            used, start = used + int(counts[start:reached].sum()), reached
            room = used if start == stop else 2 * len(indices)
            indices.resize(room, refcheck=False)
            data.resize(room * has_data, refcheck=False)
            if start == stop:
                return indices, data

    # No row depends on how they are shared out, and fresh memory is costly, so each thread takes one piece.
    parts = in_threads(made, pieces(shape[0], thread_count()))
    if sum(len(indices) for indices, _ in parts) >= 2**31:
        raise MemoryError("a sparse matrix would have over 2³¹ entries; use a coarser mesh or a lower degree")
    np.cumsum(counts, out=counts)
    indices, data = in_threads(_joined, list(zip(*parts, strict=True))) if len(parts) > 1 else parts[0]
    return sp.csr_array((data if has_data else np.ones(len(indices), bool), indices, indptr), shape)


def _joined(parts: tuple[Array, ...]) -> Array:
    """End to end in the first, which is cheaper to extend than to copy."""
    whole, end = parts[0], len(parts[0])
    whole.resize(sum(map(len, parts)), refcheck=False)
    for part in parts[1:]:
        whole[end : (end := end + len(part))] = part
    return whole


def sized(values: Array, length: int) -> Array:
    """A contiguous array that a loop may read so far."""
    if values.shape != (length,):
        raise ValueError(f"an array of shape {values.shape} does not fit a matrix that needs {length} values")
    return np.ascontiguousarray(values)


def places_in(order: Array) -> Array:
    places = np.zeros(len(order), np.int32)
    places[order] = np.arange(len(order), dtype=np.int32)
    return places


def compact(matrix: Matrix) -> Matrix:
    """The matrix in CSR format, with the 32-bit indices that PyAMG and the compiled loops need."""
    matrix = matrix if isinstance(matrix, sp.csr_array) else sp.csr_array(matrix)
    if matrix.indices.dtype != np.int32 or matrix.indptr.dtype != np.int32:
        indices, indptr = sp.safely_cast_index_arrays(matrix, np.int32, "multigrid")
        matrix = sp.csr_array((matrix.data, indices, indptr), matrix.shape)
    return matrix
