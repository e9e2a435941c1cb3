"""Numbers the edges and faces of simplices, and splits simplices in two along every edge."""

from __future__ import annotations

import functools
import itertools
import math
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hilbertvi.spaces.validation import Array, Matrix

if TYPE_CHECKING:
    from basix import CellType

CellIndex = slice | Array  # picks some cells, or some rows of a table that has one for each cell

# Children by local node: the vertices, then the midpoints of the edges in lexicographic order.
CHILDREN = {
    0: [[0]],
    1: [[0, 2], [2, 1]],
    2: [[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 5, 4]],
    3: [[0, 4, 5, 6], [4, 1, 7, 8], [5, 7, 2, 9], [6, 8, 9, 3], [4, 5, 6, 8], [4, 5, 7, 8], [5, 6, 8, 9], [5, 7, 8, 9]],
}


def as_indices(cells: CellIndex, count: int) -> Array:
    """The chosen cells as an array, in a mesh that has `count` of them."""
    return np.arange(*cells.indices(count)) if isinstance(cells, slice) else np.asarray(cells)


def rows_of(table: Array, cells: CellIndex) -> Array:
    """``table[cells]``, which is several times slower for an array of indices."""
    return table[cells] if isinstance(cells, slice) or cells.dtype == bool else table.take(cells, axis=0)


def cell_type(dim: int) -> CellType:
    import basix  # when first used, since problems in ℝⁿ do without it

    return getattr(basix.CellType, ("point", "interval", "triangle", "tetrahedron")[dim])


def local_edges(dim: int) -> Array:
    return np.array(list(itertools.combinations(range(dim + 1), 2)), dtype=int).reshape(-1, 2)


@functools.cache
def local_entities(dim: int, entity_dim: int) -> Array:
    """The vertices of each edge or face of the reference cell, in Basix's order."""
    import basix

    return np.array(basix.topology(cell_type(dim))[entity_dim])


def reference_corners(dim: int) -> Array:
    return np.vstack([np.zeros(dim), np.eye(dim)])


def reference_centre(dim: int) -> Array:
    return np.full(dim, 1 / (dim + 1))


def drawn_inwards(points: Array, fraction: float) -> Array:
    """Towards their mean, so that data which jump between cells are read on this cell's side."""
    return points + fraction * (points.mean(axis=0) - points)


def barycentric(reference: Array) -> Array:
    """The weights of the corners, for reference coordinates along the last axis."""
    return np.concatenate([1 - reference.sum(axis=-1, keepdims=True), reference], axis=-1)


def split_corners(corners: Array) -> Array:
    """From shape (m, dim + 1, coordinates) to the children's, 2^dim for each simplex in turn."""
    dim = corners.shape[1] - 1
    nodes = np.concatenate([corners, corners[:, local_edges(dim)].mean(axis=2)], axis=1)
    return nodes[:, CHILDREN[dim]].reshape(-1, *corners.shape[1:])


def number_rows(rows: Array) -> tuple[Array, int]:
    """One number for each distinct row of vertex indices, and how many there are."""
    numbers, base = rows[:, 0].astype(np.int64), int(rows.max(initial=0)) + 1
    if not len(rows):
        return numbers, 0
    count = base
    for column in rows.T[1:]:  # a sparse matrix sorts pairs by counting, which is several times as quick as np.unique
        pairs = sp.csr_array((np.ones(len(rows), bool), (numbers, column)), shape=(count, base))
        pairs.data = np.arange(count := pairs.nnz)
        numbers = pairs[numbers, column]
    return numbers, count


def incidence_of(cells: Array, count: int) -> Matrix:
    """Row i lists the places in the flat table of `cells` that hold i, which must be below the `count`."""
    assert cells.min(initial=0) >= 0 and cells.max(initial=0) < count
    places = np.arange(cells.size + 1, dtype=np.int32 if cells.size < 2**31 else np.int64)
    entries = np.ones(cells.size, np.int8), cells.reshape(-1).astype(places.dtype, copy=False), places
    return sp.csc_array(entries, shape=(count, cells.size)).tocsr()


def find_rows(table: Array, rows: Array) -> Array:
    """For each row, the index of an equal row of `table`, or −1."""
    numbers, count = number_rows(np.concatenate([table, rows]))
    position = np.full(count, -1)
    position[numbers[: len(table)]] = np.arange(len(table))
    return position[numbers[len(table) :]]


def sorted_rows(cells: Array) -> Array:
    """As ``np.sort(cells, axis=1)``, which is several times slower for rows so short."""
    columns = list(cells.T)
    for i, j in itertools.combinations(range(len(columns)), 2):
        columns[i], columns[j] = np.minimum(columns[i], columns[j]), np.maximum(columns[i], columns[j])
    return np.stack(columns, axis=1)


def outer_facets(sorted_cells: Array) -> Array:
    """The facets that belong to one cell only."""
    dim = sorted_cells.shape[1] - 1
    shape, sides = (int(sorted_cells.max()) + 1,) * dim, local_entities(dim, dim - 1)
    if math.prod(shape) >= 2**63:
        numbers = number_rows(facets := sorted_cells[:, sides].reshape(-1, dim))[0]
        return facets[np.bincount(numbers)[numbers] == 1]
    # As single numbers they need only a sort, which is several times as quick as numbering them.
    keys = np.empty((len(sides), len(sorted_cells)), np.int64)
    for own, side in zip(keys, sides, strict=True):
        own[:] = sorted_cells[:, side[0]]
        for corner in side[1:]:
            own *= shape[0]
            own += sorted_cells[:, corner]
    (flat := keys.ravel()).sort()
    differs = np.concatenate([[True], flat[1:] != flat[:-1], [True]])
    return np.column_stack(np.unravel_index(flat[differs[1:] & differs[:-1]], shape))


def owners_of(facets: Array, cells: Array, point_count: int) -> Array:
    """A cell for each facet, whose vertices must be sorted, or −1 if none has it."""
    dim, marked = cells.shape[1] - 1, np.zeros(point_count, np.int8)
    marked[facets] = 1
    near = np.flatnonzero(sum(marked[column] for column in cells.T) >= dim)
    sides = np.sort(cells[near][:, local_entities(dim, dim - 1)], axis=2)
    return np.append(near, -1)[find_rows(sides.reshape(-1, dim), facets) // (dim + 1)]


def bodies_of(simplices: Array) -> Array:
    """A number for each simplex, which is the same for those that a chain of shared vertices connects."""
    size, firsts = simplices.max() + 1, simplices[:, 0].repeat(simplices.shape[1])
    links = sp.coo_array((np.ones(simplices.size), (firsts, simplices.ravel())), (size, size))
    return connected_components(links, directed=False)[1][simplices[:, 0]]


def subdivision(dim: int, parts: int) -> tuple[Array, Array]:
    """The points and simplices of the reference cell, with each edge halved until it has at least so many parts."""
    corners = reference_corners(dim)[None]
    if dim == 0:
        return corners[0], np.zeros((1, 1), int)
    for _ in range(math.ceil(math.log2(parts))):
        corners = split_corners(corners)
    points, simplices = np.unique(corners.reshape(-1, dim), axis=0, return_inverse=True)
    return points, simplices.reshape(-1, dim + 1)


def unique_rows(rows: Array) -> Array:
    """As ``np.unique(rows, axis=0)``, which is many times slower."""
    rows = rows[np.lexsort(rows.T[::-1])]
    return rows[np.append(True, (rows[1:] != rows[:-1]).any(axis=1))[: len(rows)]]


def ranges(starts: Array, counts: Array) -> Array:
    """So many consecutive integers from each start, one run after another."""
    return np.arange(counts.sum()) + (starts - np.cumsum(counts) + counts).repeat(counts)
