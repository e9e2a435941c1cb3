"""Nested dissection of a graph, by level sets of the distances from a few far nodes. All parts of a depth go at once."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from hilbertvi.spaces.validation import Array, Matrix

LANDMARKS = 5  # each offers one direction in which to cut a part
LEAF_NODES = 12  # a part with no more is not divided


class Depth(NamedTuple):
    """The parts at one depth of the tree. The two matrices have a row for each, with its nodes as sorted columns.

    `separators` are the nodes that divide a part, or all those of a leaf. `boundaries` are its neighbours, which lie
    in the separators above it.
    """

    separators: Matrix
    boundaries: Matrix


def dissection(graph: Matrix) -> Iterator[Depth]:
    """The depths, from the root down, for a graph with a symmetric pattern."""
    n, edges = graph.shape[0], sp.coo_array(graph)
    tails, heads = edges.row.astype(np.intp), edges.col.astype(np.intp)
    distances = _distances(graph)
    nodes, part = np.arange(n), np.zeros(n, np.intp)  # a separator's part becomes −1
    while len(nodes):
        own, count = part[nodes], part.max() + 1
        side = np.zeros(n, np.int8)
        side[nodes] = _sides(distances[:, nodes], own)
        # A node of the level set with no neighbour beyond it separates nothing.
        is_needed, is_divided = np.zeros(n, bool), np.bincount(own, side[nodes] > 0, count) > 0
        is_needed[tails[side[heads] > 0]] = True
        is_leaf = np.bincount(own) <= LEAF_NODES
        separates = is_leaf[own] | ((side[nodes] == 0) & (is_needed[nodes] | ~is_divided[own]))
        leaving = np.flatnonzero(part[heads] < 0)
        leaving = leaving[part[tails[leaving]] >= 0]
        yield Depth(
            _listed(own[separates], nodes[separates], (count, n)),
            _listed(part[tails[leaving]], heads[leaving], (count, n)),
        )
        part[nodes[separates]] = -1
        nodes = nodes[~separates]
        halves = 2 * part[nodes] + (side[nodes] > 0)
        part[nodes] = (np.cumsum(np.bincount(halves) > 0) - 1)[halves]


def _distances(graph: Matrix) -> Array:
    """From each landmark, which lies as far as possible from those before. Each component has a range of its own."""
    _, component = connected_components(graph, connection="strong")
    sizes = np.bincount(component)
    ends, nearest, found = np.cumsum(sizes), np.full(len(component), np.inf), []
    for _ in range(LANDMARKS + 1):
        landmarks = np.lexsort((nearest, component))[ends - 1]
        distance = dijkstra(graph, indices=landmarks, unweighted=True, min_only=True)
        nearest = np.minimum(nearest, distance) if len(found) > 1 else distance  # the first only finds the rim
        found.append(distance + (ends - sizes)[component])
    return np.array(found[1:], np.intp)


def _sides(distances: Array, part: Array) -> Array:
    """−1, 0 or 1 for a node before, on or beyond the smallest of the level sets that halve its part."""
    sizes, span = np.bincount(part), distances.max() + 1
    ordered = np.sort(distances + span * part, axis=1)
    medians = ordered[:, np.cumsum(sizes) - (sizes + 1) // 2]
    on_level = [
        np.searchsorted(keys, level, "right") - np.searchsorted(keys, level)
        for keys, level in zip(ordered, medians, strict=True)
    ]
    best = np.argmin(on_level, axis=0)
    level = medians[best, np.arange(len(sizes))] % span
    return np.asarray(np.sign(distances[best[part], np.arange(len(part))] - level[part]))


def _listed(parts: Array, nodes: Array, shape: tuple[int, int]) -> Matrix:
    return sp.csr_array((np.ones(len(nodes), bool), (parts, nodes)), shape)
