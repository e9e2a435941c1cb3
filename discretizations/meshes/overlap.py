"""Finds where cells overlap, or touch without sharing a facet. Either shows beside an outer facet."""

from __future__ import annotations

import numpy as np

from hilbertvi.discretizations.meshes.affine import determinants, inverse_jacobians
from hilbertvi.discretizations.meshes.point_tree import PointTree
from hilbertvi.discretizations.meshes.repeats import EDGE_FRACTION
from hilbertvi.discretizations.meshes.topology import barycentric, bodies_of, local_entities, number_rows
from hilbertvi.spaces.validation import EPS, Array


class Hull:
    """The facets that belong to one cell only, as `exterior`, with the index of that cell in `owners`."""

    def __init__(self, points: Array, cells: Array, exterior: Array, owners: Array) -> None:
        self._points, self._cells, self._exterior, self._dim = points, cells, exterior, points.shape[1]
        self._centres = points[exterior].mean(axis=1)
        self._normals, self._depths = _outward(points, exterior, cells[owners])

    def fold(self, measure: float) -> Array | None:
        """A point on a facet that has two cells on one side. Then the cells' `measure` is not what the hull holds."""
        terms = np.einsum("fi,fi->f", self._centres - self._points.mean(axis=0), self._normals)
        enclosed = terms.sum() / (2, 6)[self._dim - 2]  # by the divergence theorem
        if abs(enclosed - measure) <= 1e-10 * measure:
            return None
        facets = np.sort(self._cells, axis=1)[:, local_entities(self._dim, self._dim - 1)].reshape(-1, self._dim)
        opposite = self._cells.sum(axis=1).repeat(self._dim + 1) - facets.sum(axis=1)
        is_ahead = determinants(self._points[facets] - self._points[opposite, None]) > 0
        keys = 2 * number_rows(facets)[0] + is_ahead
        is_shared = np.bincount(keys)[keys] > 1
        return self._points[facets[is_shared.argmax()]].mean(axis=0) if is_shared.any() else None

    def covered(self, boxes: tuple[Array, Array]) -> Array | None:
        """The centre of an outer facet with a cell just beyond it, or with two just within, if there is one.

        `boxes` are the least and the largest coordinates in each cell.
        """
        sizes = np.linalg.norm(self._normals, axis=1)
        steps = EDGE_FRACTION * np.minimum(self._depths / sizes, sizes ** (1 / (self._dim - 1)))
        moves = (steps / sizes)[:, None] * self._normals
        is_clear = steps > 1e3 * EPS * np.abs(self._centres).max(axis=1)  # of the rounding in the coordinates
        beyond, hull = self._centres + moves, self._points[self._exterior.ravel()]
        low, high = hull.min(axis=0), hull.max(axis=0)
        outer = np.flatnonzero(is_clear & ((beyond > low) & (beyond < high)).all(axis=1))
        # Only a body that is there twice shows nothing beyond it, and one facet of each surface tells that.
        inner = np.flatnonzero(is_clear)[np.unique(bodies_of(self._exterior)[is_clear], return_index=True)[1]]
        probes, facets = np.vstack([beyond[outer], (self._centres - moves)[inner]]), np.append(outer, inner)
        if not len(probes):
            return None
        is_covered = self._cells_at(probes, boxes) > np.repeat([0, 1], [len(outer), len(inner)])
        return self._centres[facets[is_covered.argmax()]] if is_covered.any() else None

    def _cells_at(self, probes: Array, boxes: tuple[Array, Array]) -> Array:
        """How many cells hold each point."""
        counts = np.zeros(len(probes), np.int64)
        for _, found in PointTree(probes.T).within(*boxes, self._may_meet):
            np.add.at(counts, found, 1)
        return counts

    def _may_meet(self, cells: Array, low: Array, high: Array) -> Array:
        """Whether no facet of each cell has all of a box beyond it."""
        corners = self._points[self._cells[cells]]
        slopes = inverse_jacobians(corners[:, 1:] - corners[:, :1])
        weights = barycentric(np.einsum("ci,cij->cj", (low + high).T / 2 - corners[:, 0], slopes))
        slopes = np.concatenate([slopes.sum(axis=2, keepdims=True), slopes], axis=2)
        return (weights + np.einsum("ic,cij->cj", (high - low) / 2, np.abs(slopes)) > -1e-9).all(axis=1)


def _outward(points: Array, facets: Array, owners: Array) -> tuple[Array, Array]:
    """Normals as long as the facets' parallelograms are large, and their products with the height of the cell."""
    edges = points[facets[:, 1:]] - points[facets[:, :1]]
    normals = np.cross(edges[:, 0], edges[:, 1]) if points.shape[1] == 3 else edges[:, 0, ::-1] * [1, -1]
    opposite = owners.sum(axis=1) - facets.sum(axis=1)
    depths = np.einsum("fi,fi->f", points[facets[:, 0]] - points[opposite], normals)
    return np.sign(depths)[:, None] * normals, np.abs(depths)
