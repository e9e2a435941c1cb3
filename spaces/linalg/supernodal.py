"""Block LDLᵀ factorisations of symmetric indefinite matrices that share one pattern, with two unknowns at each node.

The pattern is analysed once, and the supernodes are the separators of a nested dissection. Those of one depth are
independent, so they are padded and stacked, and a factorisation is some tens of calls to LAPACK and BLAS. Pivots are
chosen within a supernode only, so the caller must check the residual.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hilbertvi.spaces.linalg.dissection import Depth, dissection
from hilbertvi.spaces.linalg.superlu import SingularMatrixError
from hilbertvi.spaces.validation import Array, Matrix

STACK_ENTRIES = 2**17  # of the dense matrices in one stack, which then stays in the cache


class _Stack(NamedTuple):
    """The nodes of some supernodes, and of their boundaries, with a row for each. A spare node pads the rows.

    The rows [P, Q] of the matrix that belong to the pivots lie in the storage from `start` on.
    """

    pivots: Array
    boundary: Array
    start: int


class _Elimination(NamedTuple):
    """A stack by its unknowns. Of QᵀP⁻¹Q, the pairs of entries at `sources` are taken from the storage at `targets`."""

    pivots: Array
    boundary: Array
    start: int
    sources: Array
    targets: Array


class _Storage:
    """Where the entries lie. A supernode holds its rows, less the columns of the nodes that are deeper in the tree."""

    def __init__(self, graph: Matrix) -> None:
        n, count, numbers = graph.shape[0], 0, []
        self.stacks: list[_Stack] = []
        self.size, self.depth = 0, np.zeros(n + 1, np.int16)
        self._owner, self._row_start, self._width = np.zeros((3, n + 1), np.intp)
        padding = []
        for depth, parts in enumerate(dissection(graph)):
            for pivots, boundary in _stacked(parts):
                (k, p), nodes = pivots.shape, np.hstack([pivots, boundary])
                width = 2 * nodes.shape[1]
                starts = self.size + 2 * width * np.arange(k * p).reshape(k, p)
                self.depth[pivots], self._owner[pivots] = depth, count + np.arange(k)[:, None]
                self._row_start[pivots], self._width[pivots] = starts, width
                diagonal = (starts + 2 * np.arange(p))[pivots == n]
                padding += [diagonal, diagonal + width + 1]
                owners, positions = np.nonzero(nodes < n)
                numbers.append([2 * positions, count + owners, nodes[owners, positions]])
                self.stacks.append(_Stack(pivots, boundary, self.size))
                self.size, count = self.size + 2 * k * p * width, count + k
        columns, *at = np.hstack(numbers)
        self._columns, self.padding = sp.csr_array((columns, tuple(at)), (count, n)), np.concatenate(padding)

    def places(self, rows: Array, columns: Array) -> Array:
        """Of the first entry in each of the two rows that couple these nodes. The shape is (2, pairs of nodes)."""
        if not len(rows):
            return np.zeros((2, 0), np.intp)
        first = self._row_start[rows] + self._columns[self._owner[rows], columns]
        return np.array([first, first + self._width[rows]])

    def elimination(self, stack: _Stack) -> _Elimination:
        nodes, b = stack.boundary, stack.boundary.shape[1]
        depth, is_real = self.depth[nodes], nodes < len(self.depth) - 1
        is_held = (depth[:, :, None] >= depth[:, None]) & is_real[:, :, None] & is_real[:, None]
        counts, pairs = is_held.sum(axis=2).ravel(), np.flatnonzero(is_held)
        targets = self.places(nodes.ravel().repeat(counts), np.broadcast_to(nodes[:, None], is_held.shape)[is_held])
        sources = pairs + (b * np.arange(nodes.size)).repeat(counts) + [[0], [b]]
        return _Elimination(_unknowns(stack.pivots), _unknowns(nodes), stack.start, sources.ravel(), targets.ravel() >> 1)


class Supernodal:
    """For CSR matrices with the pattern of `matrix`. The unknowns 2i and 2i + 1 belong to node i."""

    def __init__(self, matrix: Matrix) -> None:
        self._indptr, self._indices, n = matrix.indptr, matrix.indices, matrix.shape[0] // 2
        graph = sp.csr_array((np.ones(matrix.nnz), matrix.indices >> 1, matrix.indptr[::2].copy()), (n, n))
        graph.sum_duplicates()
        storage = _Storage(graph + graph.T)
        rows, columns = np.repeat(np.arange(2 * n), np.diff(matrix.indptr)), matrix.indices.astype(np.intp)
        self._entries = np.flatnonzero(storage.depth[rows >> 1] >= storage.depth[columns >> 1])
        rows, columns = rows[self._entries], columns[self._entries]
        self._places = np.where(rows & 1, *storage.places(rows >> 1, columns >> 1)[::-1]) + (columns & 1)
        self._steps = [storage.elimination(stack) for stack in reversed(storage.stacks)]
        self._size, self._padding = storage.size, storage.padding

    def fits(self, matrix: Matrix) -> bool:
        return np.array_equal(matrix.indptr, self._indptr) and np.array_equal(matrix.indices, self._indices)

    def solver(self, matrix: Matrix) -> Callable[[Array], Array]:
        """Raises SingularMatrixError."""
        storage = np.zeros(self._size)
        storage[self._places], storage[self._padding] = matrix.data[self._entries], 1
        factors = [(step, _eliminated(step, storage)) for step in self._steps]
        return lambda rhs: _solve(factors, rhs)


def _eliminated(step: _Elimination, storage: Array) -> Array:
    """[P, Q] becomes [P⁻¹, P⁻¹Q], in its place."""
    (count, p), b = step.pivots.shape, step.boundary.shape[1]
    rows = storage[step.start : step.start + count * p * (p + b)].reshape(count, p, p + b)
    try:
        inverse = np.linalg.inv(rows[:, :, :p])
    except np.linalg.LinAlgError as error:
        raise SingularMatrixError("a diagonal block of the matrix is singular") from error
    coupling = inverse @ rows[:, :, p:]
    update = (rows[:, :, p:].mT @ coupling).ravel()
    # As one complex number, the two entries of a node need only one index.
    np.subtract.at(storage.view(complex), step.targets, update.view(complex).take(step.sources))
    rows[:, :, :p], rows[:, :, p:] = inverse, coupling
    return rows


def _solve(factors: list[tuple[_Elimination, Array]], rhs: Array) -> Array:
    x = np.append(rhs, [0.0, 0.0])
    for step, rows in factors:
        p = step.pivots.shape[1]
        products = (x[step.pivots][:, None] @ rows)[:, 0]
        x[step.pivots] = products[:, :p]
        np.subtract.at(x, step.boundary.ravel(), products[:, p:].ravel())
    for step, rows in reversed(factors):
        x[step.pivots] -= (rows[:, :, step.pivots.shape[1] :] @ x[step.boundary][:, :, None])[:, :, 0]
    return x[:-2]


def _stacked(parts: Depth) -> Iterator[tuple[Array, Array]]:
    """The separators and the boundaries as tables, in groups of like size."""
    pivots, boundary = np.diff(parts.separators.indptr), np.diff(parts.boundaries.indptr)
    order = np.argsort(pivots * (pivots + boundary), kind="stable")
    order = order[pivots[order] > 0]
    stack = np.cumsum((2.0 * (pivots + boundary)[order]) ** 2) // STACK_ENTRIES
    for group in np.split(order, np.flatnonzero(np.diff(stack)) + 1) if len(order) else []:
        yield _padded(parts.separators, group), _padded(parts.boundaries, group)


def _padded(nodes: Matrix, rows: Array) -> Array:
    """The columns of these rows as a table, filled up with the spare node."""
    firsts, ends = nodes.indptr[rows, None], nodes.indptr[rows + 1, None]
    places = firsts + np.arange((ends - firsts).max())
    return np.where(places < ends, nodes.indices.take(places, mode="clip"), nodes.shape[1]).astype(np.intp)


def _unknowns(nodes: Array) -> Array:
    return (2 * nodes[:, :, None] + np.arange(2)).reshape(len(nodes), -1)
