"""Finds points that coincide and cells that are listed twice."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hilbertvi.discretizations.meshes.topology import local_edges, number_rows
from hilbertvi.spaces.validation import Array, describe

NEAR = 3e-7  # of the mesh's extent, which covers coordinates stored in single precision
EDGE_FRACTION = 1e-3  # closer than this, two points are one, and not the fine end of a graded mesh
NEIGHBOURS = 4  # enough to chain together any number of copies of a point
# Along no line of a grid, so that distinct points seldom have the same projection onto it.
GENERIC_DIRECTION = np.array([0.6180339887, 0.5772156649, 0.5337213057])


class RepeatedCellsError(ValueError):
    pass


def require_merge(merge: object) -> None:
    if merge is not None and not isinstance(merge, bool | np.bool_):
        raise TypeError(f"merge must be True, False or None, not {describe(merge)}")


def representatives(points: Array, cells: Array) -> Array:
    """For each point, the first that coincides with it."""
    number = np.arange(len(points))
    reach = NEAR * max(np.ptp(axis) for axis in points.T)
    # Along a generic direction, few points are close without being close in space.
    heights = points @ GENERIC_DIRECTION[: points.shape[1]]
    order = np.argsort(heights)
    close = np.diff(heights[order]) <= reach
    candidates = order[np.append(close, False) | np.append(False, close)]
    if not len(candidates):
        return number
    from scipy.spatial import cKDTree

    tree = cKDTree(points[candidates], balanced_tree=False, compact_nodes=False)
    distances, found = tree.query(points[candidates], NEIGHBOURS, distance_upper_bound=reach)
    rows, columns = np.nonzero(np.isfinite(distances) & (found != np.arange(len(candidates))[:, None]))
    if not len(rows):
        return number
    one, other = candidates[rows], candidates[found[rows, columns]]
    shortest = shortest_edges(points, cells, np.append(one, other))
    same = distances[rows, columns] < EDGE_FRACTION * np.minimum(shortest[one], shortest[other])
    links = sp.coo_array((np.ones(same.sum()), (one[same], other[same])), shape=(len(points),) * 2)
    _, first, group = np.unique(connected_components(links, directed=False)[1], return_index=True, return_inverse=True)
    return first[group]


def shortest_edges(points: Array, cells: Array, wanted: Array) -> Array:
    marked = np.zeros(len(points), bool)
    marked[wanted] = True
    edges = cells[marked[cells].any(axis=1)][:, local_edges(cells.shape[1] - 1)].reshape(-1, 2)
    lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    shortest = np.full(len(points), np.inf)
    np.minimum.at(shortest, edges.ravel(), lengths.repeat(2))
    return shortest


def scrambled(indices: Array) -> Array:
    """Random-looking integers, whose sums differ for different sets of indices."""
    return np.random.default_rng(0).integers(2**64, size=int(indices.max()) + 1, dtype=np.uint64)[indices]


def has_repeated_cells(cells: Array) -> bool:
    keys = np.sort(sum(scrambled(cells).T))
    return bool((keys[1:] == keys[:-1]).any()) and number_rows(np.sort(cells, axis=1))[1] < len(cells)
