"""Splits cells at the hanging nodes on their edges, which are vertices of their neighbours alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hilbertvi.discretizations.meshes.point_tree import PointTree
from hilbertvi.discretizations.meshes.repeats import EDGE_FRACTION, shortest_edges
from hilbertvi.discretizations.meshes.topology import find_rows, local_edges, unique_rows
from hilbertvi.spaces.validation import Array


class Split(NamedTuple):
    """Each cell lies in the old one with the index in `parents`."""

    cells: Array
    parents: Array
    boundaries: dict[str, Array]


def split_at_hanging_nodes(points: Array, cells: Array, exterior: Array, boundaries: dict[str, Array]) -> Split:
    """In each round a cell is cut once, at its longest edge that has one, as bisection would have made it."""
    parents, vertices = np.arange(len(cells)), np.unique(exterior)
    reach = EDGE_FRACTION * shortest_edges(points, cells, vertices)
    while True:
        edges, nodes = _hanging(points, exterior, vertices, reach)
        if not len(edges):
            return Split(cells, parents, boundaries)
        found = _edges_in(cells, edges, len(points))[1]
        goes = ~np.isin(np.arange(len(edges)), found[found < found.max(axis=1, keepdims=True)])
        edges, nodes = edges[goes], nodes[goes]
        cells, rows = _halved(cells, edges, nodes, len(points))
        parents, exterior = np.append(parents, parents[rows]), _halved(exterior, edges, nodes, len(points))[0]
        boundaries = {name: _halved(facets, edges, nodes, len(points))[0] for name, facets in boundaries.items()}


def _hanging(points: Array, exterior: Array, vertices: Array, reach: Array) -> tuple[Array, Array]:
    """The edges with a vertex inside them, from short to long, and the vertex that is nearest the middle of each."""
    edges = unique_rows(np.sort(exterior[:, local_edges(exterior.shape[1] - 1)].reshape(-1, 2), axis=1))
    middles, ways = points[edges].mean(axis=1), points[edges[:, 1]] - points[edges[:, 0]]
    lengths, nodes = np.linalg.norm(ways, axis=1), np.full(len(edges), -1)
    halves = np.abs(ways) / 2 + EDGE_FRACTION * lengths[:, None]
    for rows, near in PointTree(points[vertices].T).within((middles - halves).T, (middles + halves).T):
        near, directions = vertices[near], ways[rows] / lengths[rows, None]
        along = np.einsum("ei,ei->e", offsets := points[near] - middles[rows], directions)
        aside = np.linalg.norm(offsets - along[:, None] * directions, axis=1)
        is_end = (edges[rows] == near[:, None]).any(axis=1)
        inside = np.flatnonzero((aside < reach[near]) & (np.abs(along) < lengths[rows] / 2) & ~is_end)
        inside = inside[np.argsort(np.abs(along[inside]))]
        found, first = np.unique(rows[inside], return_index=True)
        nodes[found] = near[inside[first]]
    order = np.flatnonzero(nodes >= 0)
    order = order[np.argsort(lengths[order], kind="stable")]
    return edges[order], nodes[order]


def _edges_in(simplices: Array, edges: Array, point_count: int) -> tuple[Array, Array]:
    """Some rows of the simplices, among them all with one of the edges, and for each of their edges its index or −1."""
    is_end, local = np.zeros(point_count, bool), local_edges(simplices.shape[1] - 1)
    is_end[edges] = True
    rows = np.flatnonzero(is_end[simplices].sum(axis=1) >= 2)
    return rows, find_rows(edges, np.sort(simplices[rows][:, local], axis=2).reshape(-1, 2)).reshape(-1, len(local))


def _halved(simplices: Array, edges: Array, nodes: Array, point_count: int) -> tuple[Array, Array]:
    """One half stays in its row, and the others follow at the end. It also returns those rows."""
    rows, found = _edges_in(simplices, edges, point_count)
    cut, which = np.nonzero(found >= 0)
    rows, ends, node = rows[cut], local_edges(simplices.shape[1] - 1)[which], nodes[found[cut, which]]
    kept, added = simplices.copy(), simplices[rows]
    kept[rows, ends[:, 0]] = node
    added[np.arange(len(rows)), ends[:, 1]] = node
    return np.vstack([kept, added]), rows
