"""Factorisations of symmetric indefinite matrices that share one pattern, with two unknowns at each node.

The order and the fill are found once, on the graph of the nodes. The pivots are the nodes' 2 × 2 blocks, so the caller
must check the residual.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from hilbertvi.spaces.compiled.block_ldl import factorize, substitute
from hilbertvi.spaces.compiled.loop import is_worth_compiling
from hilbertvi.spaces.linalg.rows import compact, places_in
from hilbertvi.spaces.linalg.superlu import SparseLU
from hilbertvi.spaces.validation import Array, Matrix

Solve = Callable[[Array], Array]


class PairedPattern:
    """For CSR matrices with the pattern of `matrix`. The unknowns 2i and 2i + 1 belong to node i.

    `dim` is that of the nodes' mesh.
    """

    def __init__(self, matrix: Matrix, dim: int) -> None:
        self._indptr, self._indices = matrix.indptr, matrix.indices
        nodes, fill = _order_and_fill(_laplacian_of_nodes(matrix))
        self._places = np.column_stack([2 * nodes, 2 * nodes + 1]).ravel()
        self._order = places_in(self._places)
        is_large = dim > 1 and is_worth_compiling(4 * fill.nnz)
        self._factorize = _BlockLDL(matrix, self._places, fill) if is_large else self._by_superlu

    def fits(self, matrix: Matrix) -> bool:
        return np.array_equal(matrix.indptr, self._indptr) and np.array_equal(matrix.indices, self._indices)

    def solver(self, matrix: Matrix) -> Solve:
        """A singular pivot raises SingularMatrixError, or gives solutions that are not finite."""
        solve = self._factorize(matrix)
        return lambda rhs: solve(rhs[self._order])[self._places]

    def _by_superlu(self, matrix: Matrix) -> Solve:
        """Its pivots are single entries. A block's diagonal may vanish, so its two rows are swapped."""
        swap = np.arange(len(self._order)) ^ 1
        factors = without_pivoting(matrix[self._order[swap]][:, self._order], "NATURAL")
        return lambda rhs: factors.solve(rhs[swap])


class _BlockLDL:
    """Factorises by the compiled loops. The solves take and give vectors in the order of elimination."""

    def __init__(self, matrix: Matrix, places: Array, fill: Matrix) -> None:
        rows, columns = np.repeat(places, np.diff(matrix.indptr)), places[matrix.indices]
        self._entries = rows >> 1 >= columns >> 1
        rows, columns = rows[self._entries], columns[self._entries]
        self._targets = 2 * ((columns & 1) * np.int64(fill.nnz) + fill[columns >> 1, rows >> 1]) + (rows & 1)
        self._fill, self._updates = (fill.indptr, fill.indices), _updates(fill)

    def __call__(self, matrix: Matrix) -> Solve:
        n, factor = matrix.shape[0] // 2, np.zeros((2, 2 * len(self._fill[1])))
        factor.ravel()[self._targets] = matrix.data[self._entries]
        factorize(*self._fill, *self._updates, *factor, np.empty(n, np.int32), *np.empty((2, 2 * n)))

        def solve_in_place(x: Array) -> Array:
            substitute(*self._fill, *factor, x)
            return x

        return solve_in_place


def without_pivoting(matrix: Matrix, order: str) -> SparseLU:
    options = {"SymmetricMode": True, "Equil": False}
    return SparseLU(matrix, permc_spec=order, diag_pivot_thresh=0.0, relax=1, panel_size=4, options=options)


def _laplacian_of_nodes(matrix: Matrix) -> Matrix:
    """In the factor of this M-matrix nothing cancels, and it is so near to singular that nothing underflows."""
    n = matrix.shape[0] // 2
    graph = sp.csr_array((np.ones(matrix.nnz, bool), matrix.indices >> 1, matrix.indptr[::2].copy()), (n, n))
    graph.sum_duplicates()
    graph = (graph + graph.T).astype(float)
    return sp.diags_array(graph.sum(axis=1) + 1e-6) - graph


def _order_and_fill(laplacian: Matrix) -> tuple[Array, Matrix]:
    """The place of each node in a minimum-degree order, and the transpose of the factor with its entries numbered."""
    factors = without_pivoting(laplacian, "MMD_AT_PLUS_A").factors
    nodes, fill = factors.perm_c.copy(), compact(factors.L.T)
    fill.sort_indices()
    fill.data = np.arange(fill.nnz, dtype=np.int32)
    return nodes, fill


def _updates(fill: Matrix) -> tuple[Array, Array, Array, Array]:
    """The arrays of `factorize` from `supernode_start` to `update_blocks`."""
    starts, counts, columns = fill.indptr[:-1], np.diff(fill.indptr), np.arange(fill.shape[0], dtype=np.int32)
    parents = fill.indices.take(starts + 1, mode="clip")
    continues = (counts == np.append(counts[1:], -1) + 1) & (parents == columns + 1)
    supernode_start = np.maximum.accumulate(np.where(np.append(False, continues[:-1]), 0, columns))
    # The last column of a supernode stands for it in all its rows, and any other only in the next.
    is_update = np.repeat(~continues, counts)
    is_update[starts], is_update[starts[continues] + 1] = False, True
    ends = np.append(0, np.cumsum(np.where(continues, 1, counts - 1)))
    by_row = compact(sp.csc_array((fill.data[is_update], fill.indices[is_update], ends), fill.shape))
    return supernode_start, by_row.indptr, by_row.indices, by_row.data
