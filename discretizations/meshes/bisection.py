"""Local refinement: cells are halved across their longest edges until no point hangs.

A face is then always halved across its own longest edge, whichever cell asks for it, so the two sides agree. The
rule needs no labels, and so serves any mesh, whatever its history. In 2D no angle falls below half of the least one
that the mesh began with (Rosenberg and Stenger, 1975). In 3D shapes stay as regular in practice, without a proof.
"""

from __future__ import annotations

import numpy as np

from hilbertvi.discretizations.meshes.affine import diameters
from hilbertvi.discretizations.meshes.limits import require_cell_count
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.meshes.refinement import record_of
from hilbertvi.discretizations.meshes.topology import local_edges
from hilbertvi.spaces.validation import EPS, Array

KEY_BASE = 2**31  # an edge is known by low·KEY_BASE + high


def bisect(mesh: Mesh, times: Array) -> Mesh:
    """Halves each cell at least so many times."""
    edges = _HalvedEdges(mesh.points)
    cells = mesh.cells.copy()
    parents = np.arange(mesh.num_cells)
    owed = times.astype(np.int8)
    chosen = np.flatnonzero(owed > 0)
    while len(chosen):
        require_cell_count(len(cells) + len(chosen))
        known = len(edges.points)
        cells[chosen], others = edges.halve(cells[chosen])
        owed[chosen] = np.maximum(owed[chosen] - 1, 0)
        changed = np.append(chosen, len(cells) + np.arange(len(chosen)))
        cells = np.vstack([cells, others])
        parents, owed = np.append(parents, parents[chosen]), np.append(owed, owed[chosen])
        suspects = _touching(cells, edges.ends_since(known), len(edges.points))
        suspects[changed] = True
        due, suspects = owed > 0, np.flatnonzero(suspects & (owed == 0))
        due[suspects] = edges.hang_on(cells[suspects])
        chosen = np.flatnonzero(due)
    return _assembled(mesh, edges, cells, parents)


def _touching(cells: Array, points: Array, count: int) -> Array:
    """Whether each cell has two of these points."""
    flagged = np.zeros(count, np.int8)
    flagged[points] = 1
    return np.asarray(sum(flagged[column] for column in cells.T)) >= 2


def _assembled(mesh: Mesh, edges: _HalvedEdges, cells: Array, parents: Array) -> Mesh:
    """Children stay beside one another, and points are numbered as cells use them, so that neighbours share cache."""
    if mesh.dim == 1:
        order = np.lexsort((edges.points[cells, 0].sum(axis=1), parents))
        by_use = np.argsort(edges.points[:, 0], kind="stable")
    else:
        order, first_use = np.argsort(parents, kind="stable"), np.empty(len(edges.points), np.int64)
        first_use[cells[order].ravel()[::-1]] = np.arange(cells.size)[::-1]
        by_use = np.argsort(first_use)
    number = np.empty_like(by_use)
    number[by_use] = np.arange(len(by_use))
    renumbered = lambda simplices: np.sort(number[simplices], axis=1)
    parents = parents[order]
    boundaries = {name: renumbered(edges.conforming(facets)) for name, facets in mesh.boundaries.items()}
    regions = {name: np.bincount(own, minlength=mesh.num_cells)[parents] > 0 for name, own in mesh.regions.items()}
    exterior = renumbered(edges.conforming(mesh._exterior)) if mesh.dim > 1 else None
    origin = record_of(mesh, parents, edges.ends_since(len(mesh.points)), number)
    return Mesh._generated(
        edges.points[by_use], renumbered(cells[order]), boundaries, regions, exterior=exterior, refinement=origin
    )


class _HalvedEdges:
    """The points so far, and the edges that the new ones halve."""

    def __init__(self, points: Array) -> None:
        self.points, self._first_new = points, len(points)
        self._in_order_of_birth = np.zeros(0, np.int64)
        self._keys, self._midpoints = np.array([np.iinfo(np.int64).max]), np.array([-1])  # sorted, with a sentinel

    def ends_since(self, point: int) -> Array:
        return np.column_stack(np.divmod(self._in_order_of_birth[point - self._first_new :], KEY_BASE))

    def hang_on(self, simplices: Array) -> Array:
        """Whether each has an edge that is halved already."""
        keys = _edge_keys(simplices)
        return (self._keys[np.searchsorted(self._keys, keys)] == keys).any(axis=0)

    def halve(self, simplices: Array) -> tuple[Array, Array]:
        pairs = local_edges(simplices.shape[1] - 1)
        keys = _edge_keys(simplices)
        rows = np.arange(len(simplices))
        corners = [axis[simplices.T] for axis in self.points.T]
        squares = np.array([sum((axis[i] - axis[j]) ** 2 for axis in corners) for i, j in pairs])
        longest = np.where(squares == squares.max(axis=0), keys, -1).argmax(axis=0)  # ties go by the key
        middle = self._midpoints_of(keys[longest, rows])
        first, second = simplices.copy(), simplices.copy()
        first[rows, pairs[longest, 1]] = second[rows, pairs[longest, 0]] = middle
        return first, second

    def conforming(self, facets: Array) -> Array:
        finished = []
        while facets.shape[1] > 1 and (hanging := self.hang_on(facets)).any():
            finished.append(facets[~hanging])
            facets = np.vstack(self.halve(facets[hanging]))
        return np.vstack([*finished, facets])

    def _midpoints_of(self, keys: Array) -> Array:
        distinct, place = np.unique(keys, return_inverse=True)
        position = np.searchsorted(self._keys, distinct)
        midpoints, new = self._midpoints[position], self._keys[position] != distinct
        midpoints[new] = len(self.points) + np.arange(new.sum())
        low, high = (self.points[end] for end in np.divmod(distinct[new], KEY_BASE))
        middle = (low + high) / 2
        if (stuck := (middle == low).all(axis=1) | (middle == high).all(axis=1)).any():
            raise ValueError(
                f"a cell at {middle[stuck][0].tolist()} is as small as floating-point numbers allow, and cannot be "
                "halved. Leave it unmarked, or move the origin there."
            )
        self.points = np.vstack([self.points, middle])
        self._in_order_of_birth = np.append(self._in_order_of_birth, distinct[new])
        self._keys = np.insert(self._keys, position[new], distinct[new])
        self._midpoints = np.insert(self._midpoints, position[new], midpoints[new])
        return midpoints[place]


def _edge_keys(simplices: Array) -> Array:
    """Shape (edges of one, simplices)."""
    ends = [(simplices[:, i], simplices[:, j]) for i, j in local_edges(simplices.shape[1] - 1)]
    return np.array([np.minimum(a, b) * KEY_BASE + np.maximum(a, b) for a, b in ends])


def halvings_left(mesh: Mesh) -> Array:
    """How often each cell can be bisected while its corners stay far apart in floating-point numbers."""
    reach = np.abs(mesh._axes).max(axis=0)[mesh.cells[:, 0]]
    resolution = 256 * EPS * np.maximum(reach, EPS * max(np.ptp(axis) for axis in mesh.points.T))
    return (mesh.dim * np.log2(diameters(mesh) / resolution)).clip(0).astype(int)
