"""Coarse levels for the vertices of a mesh that has no parent.

Each level keeps an independent set of the points, and interpolates the others from nearby ones with weights that
reproduce linear functions. That makes a coarse problem a fair discretisation of the fine one, which nested iteration
needs and algebraic interpolation does not give. Nearness follows the edges, so holes, slits and grading need no care.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from hilbertvi.spaces.compiled import coarsening as loops
from hilbertvi.spaces.linalg.hierarchy import COARSEST, Coarsening
from hilbertvi.spaces.linalg.rows import CompiledRows, Rows, Transfer, compact, made_by, places_in
from hilbertvi.spaces.validation import Array, Matrix

WEAK_EDGE = 0.25  # of the mean of 1/length² at both its ends. Stretched cells are not coarsened along such edges.
RIDGE = 3e-3  # of the spread of the coarse points, so that nearly collinear ones give moderate weights
MISPLACED = 0.1  # how far, over that spread, the weights may leave a point from its place before more are taken
FEW_WEIGHTS = 4  # for a point, where so many will do. In 3D all six would double the cost of a coarse matrix.
MAX_KEPT_FRACTION = 0.75  # of the points. A level that keeps more saves too little, and ends the hierarchy.
STRETCH = 4096  # unknowns, within which the order hardly changes the use of the cache
FITS_IN_CACHE = 20_000  # unknowns, whose numbering then hardly matters


def local_order(axes: Array) -> Array:
    """The points along Morton's curve, on which neighbours mostly stay close. `axes` has a row for each coordinate."""
    bits, keys = 12 if len(axes) == 2 else 8, np.zeros(axes.shape[1], np.int64)
    spread = sum(((np.arange(2**bits) >> bit) & 1) << bit * len(axes) for bit in range(bits))
    low = axes.min(axis=1, keepdims=True)
    for k, cell in enumerate(((axes - low) * ((4**bits - 1) / (axes - low).max())).astype(np.int64)):
        keys |= (spread[cell >> bits] << bits * len(axes) | spread[cell & (2**bits - 1)]) << k  # type: ignore[index]
    return np.argsort(keys)


def with_like_rows_together(order: Array, first: Array, second: Array) -> Array:
    """Sorts each stretch of `order` by two lengths of rows. Sparse loops whose lengths repeat run a third faster."""
    kinds = 64 * np.minimum(first[order], 15) + np.minimum(second[order], 63)  # below 1024
    stretches = np.arange(len(order)) // STRETCH
    return order[np.argsort(1024 * stretches + kinds, kind="stable")]


def scattered_coarsenings(graph: Rows, axes: Array, on_boundary: Array, order: Array) -> Iterator[Coarsening]:
    """The finest first. The graph has a loop at each point. It and the coarse levels have their points in `order`."""
    assert graph.matrix.shape[0] == axes.shape[1] == len(on_boundary) == len(order)
    coarsened = _coarsened_by_loops if isinstance(graph, CompiledRows) else _coarsened
    axes, on_boundary = axes.take(order, axis=1), on_boundary[order]
    while (count := axes.shape[1]) > COARSEST:
        level, owner = coarsened(graph.matrix, axes, on_boundary)
        if len(level.nodes) > MAX_KEPT_FRACTION * count:
            return
        yield Coarsening(level.prolongation[places_in(order)], order[level.nodes]) if count == len(order) else level
        members = sp.csr_array((np.ones(count), owner, np.arange(count + 1, dtype=np.int32)), level.prolongation.shape)
        graph = graph.coarsened(Transfer(graph.alike(members), graph.alike(members.T.tocsr())))
        axes, on_boundary = axes.take(level.nodes, axis=1), on_boundary[level.nodes]


def _coarsened_by_loops(graph: Matrix, axes: Array, on_boundary: Array) -> tuple[Coarsening, Array]:
    """As `_coarsened`, but with fewer weights."""
    n, points, edges = axes.shape[1], np.ascontiguousarray(axes.T), (graph.indptr, graph.indices)
    closeness, usual, nearest = np.empty(graph.nnz), np.empty(n), np.empty(n, np.int32)
    loops.edge_closeness.over(n, *edges, points, closeness, usual)
    near = made_by(loops.strong_edges, (n, n), graph.nnz / n, lambda: (*edges, closeness, usual, WEAK_EDGE))
    chosen, strong = _independent_set(near, on_boundary), (near.indptr, near.indices, near.data)
    loops.nearest_chosen.over(n, *strong, chosen, on_boundary, nearest)
    nodes, owner = np.flatnonzero(chosen), (np.cumsum(chosen, dtype=np.int32) - 1).clip(0)[nearest]
    given = *strong, chosen, owner, points, points.take(nodes, axis=0), RIDGE, MISPLACED, FEW_WEIGHTS
    arguments = lambda: (*given, np.empty(len(nodes) + 1, np.int32), np.zeros(len(nodes) + 1))
    return Coarsening(made_by(loops.linear_weights, (n, len(nodes)), FEW_WEIGHTS, arguments), nodes), owner


def _coarsened(graph: Matrix, axes: Array, on_boundary: Array) -> tuple[Coarsening, Array]:
    """The next level, and for each point the nearest one of that."""
    near = _strong_edges(graph, axes)
    chosen = _independent_set(near, on_boundary)
    # Values on the boundary come from the boundary, so that fixed ones stay apart from free ones.
    rows, n = _rows_of(near), len(chosen)
    has_own = near @ (chosen & on_boundary).astype(float) > 0
    near.data *= ~(on_boundary & has_own)[rows] | on_boundary[near.indices]
    near.eliminate_zeros()
    nodes, pull = np.flatnonzero(chosen), near.data * chosen[near.indices]
    rows, nearest = _rows_of(near), np.arange(n)
    best = pull == np.maximum.reduceat(pull, near.indptr[:-1])[rows]
    nearest[rows[best]] = near.indices[best]
    nearest[nodes] = nodes
    owner = (np.cumsum(chosen, dtype=np.int32) - 1)[nearest]
    members = sp.csr_array((np.ones(n), owner, np.arange(n + 1, dtype=np.int32)), shape=(n, len(nodes)))
    near.data[:] = 1
    reach, others = near @ members, np.flatnonzero(~chosen)
    weights, poor = _linear_weights(reach[others], axes[:, others], axes[:, nodes])
    again = others[poor := np.flatnonzero(poor)]
    wider = _linear_weights(near[again] @ reach, axes[:, again], axes[:, nodes])[0]
    row = np.empty(n, int)
    row[nodes] = np.arange(len(nodes))
    row[others] = len(nodes) + np.arange(len(others))
    row[again] = n + np.arange(len(again))
    prolongation = compact(sp.vstack([sp.eye_array(len(nodes), format="csr"), weights, wider], format="csr"))[row]
    return Coarsening(prolongation, nodes), owner


def _rows_of(matrix: Matrix) -> Array:
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def _strong_edges(graph: Matrix, axes: Array) -> Matrix:
    """A graph with the weights 1/length², and a tiny weight from each point to itself."""
    rows, counts = _rows_of(graph), np.diff(graph.indptr)
    squares = sum((np.repeat(axis, counts) - axis[graph.indices]) ** 2 for axis in axes)
    closeness = 1 / np.where(squares > 0, squares, np.inf)
    usual = np.add.reduceat(closeness, graph.indptr[:-1]) / np.maximum(counts - 1, 1)
    closeness[closeness < WEAK_EDGE * np.minimum(np.repeat(usual, counts), usual[graph.indices])] = 0
    closeness[rows == graph.indices] = 1e-300
    near = compact(sp.csr_array((closeness, graph.indices.copy(), graph.indptr.copy()), graph.shape))
    near.eliminate_zeros()
    return near


def _independent_set(near: Matrix, first: Array) -> Array:
    """A maximal one, which takes what it can of `first` before any other point."""
    from pyamg.amg_core import maximal_independent_set_serial

    open_, chosen, passed = 0, 1, 2
    marks = np.where(first, open_, passed).astype(np.int32)
    maximal_independent_set_serial(len(marks), near.indptr, near.indices, open_, chosen, passed, marks)
    marks[near @ (marks == chosen).astype(float) == 0] = open_
    maximal_independent_set_serial(len(marks), near.indptr, near.indices, open_, chosen, passed, marks)
    return marks == chosen


def _linear_weights(reach: Matrix, axes: Array, coarse: Array) -> tuple[Matrix, Array]:
    """Moving least squares on the pattern of `reach`, and the rows for which it has too few points."""
    counts, dim, ones = np.diff(reach.indptr), len(axes), np.ones(reach.shape[1])
    each = lambda values: np.repeat(values, counts, axis=-1)
    total = lambda entries: sp.csr_array((entries, reach.indices, reach.indptr), reach.shape) @ ones
    offsets = coarse.take(reach.indices, axis=1) - each(axes)
    closeness = reach.data / ((offsets**2).sum(axis=0) + 1e-100)
    closeness /= each(total(closeness))
    centre = np.array([total(closeness * offset) for offset in offsets])
    offsets -= each(centre)
    spread = [[total(closeness * offsets[i] * offsets[j]) for j in range(i + 1)] for i in range(dim)]
    size = sum(spread[i][i] for i in range(dim)) + (centre**2).sum(axis=0) + 1e-100
    for i in range(dim):
        spread[i][i] += RIDGE * size
    tilt = _solve_small(spread, centre)
    weights = closeness * (1 - (each(tilt) * offsets).sum(axis=0))
    poor = (tilt**2).sum(axis=0) * RIDGE**2 * size > MISPLACED**2
    return sp.csr_array((weights, reach.indices, reach.indptr), reach.shape), poor


def _solve_small(lower: list[list[Array]], rhs: Array) -> Array:
    """Gaussian elimination on many symmetric matrices at once, given by their lower triangles, which it overwrites."""
    x, dim = rhs.copy(), len(rhs)
    for k in range(dim):
        for i in range(k + 1, dim):
            factor = lower[i][k] / lower[k][k]
            x[i] -= factor * x[k]
            for j in range(k + 1, i + 1):
                lower[i][j] -= factor * lower[j][k]
    for k in reversed(range(dim)):
        x[k] = (x[k] - sum(lower[i][k] * x[i] for i in range(k + 1, dim))) / lower[k][k]
    return x
