"""Finds where cells overlap, or touch without sharing a facet. It looks at the outer facets alone, which are few."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.spatial import cKDTree

from hilbertvi.discretizations.meshes.affine import determinants, inverse_jacobians
from hilbertvi.discretizations.meshes.repeats import EDGE_FRACTION, GENERIC_DIRECTION
from hilbertvi.discretizations.meshes.topology import barycentric, local_entities, number_rows
from hilbertvi.spaces.validation import EPS, Array

BALLS_AT_ONCE = 2**13  # which bounds the memory where long facets have many points near them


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

    def covered(self) -> Array | None:
        """The centre of an outer facet that has another cell just beyond it or just within, if there is one."""
        sizes = np.linalg.norm(self._normals, axis=1)
        steps = EDGE_FRACTION * np.minimum(self._depths / sizes, sizes ** (1 / (self._dim - 1)))
        is_clear = steps > 1e3 * EPS * np.abs(self._centres).max(axis=1)  # of the rounding in the coordinates
        centres, moves = self._centres[is_clear], ((steps / sizes)[:, None] * self._normals)[is_clear]
        probes, expected = np.vstack([centres + moves, centres - moves]), np.repeat([0, 1], len(centres))
        suspects = np.flatnonzero(self._winding_numbers(probes) > expected)
        # A ray that grazes an edge may be miscounted, so the cells have the last word.
        found = (i for i in suspects[:20] if self._cells_at(probes[i]) > expected[i])
        return next((centres[i % len(centres)] for i in found), None)

    def _winding_numbers(self, probes: Array) -> Array:
        """How many cells hold each point: how often a ray from it leaves the hull, less how often it enters."""
        frame = np.linalg.svd(GENERIC_DIRECTION[None, : self._dim])[2].T  # its first axis is the ray
        corners, probes = (self._points @ frame)[self._exterior], probes @ frame
        signs, shadows = np.sign(self._normals @ frame[:, 0]), corners[:, :, 1:]
        centres, counts = shadows.mean(axis=1), np.zeros(len(probes))
        radii = np.linalg.norm(shadows - centres[:, None], axis=2).max(axis=1)
        with np.errstate(all="ignore"):  # a facet that is seen edge on holds nothing
            inverses = inverse_jacobians(shadows[:, 1:] - shadows[:, :1])
            for facets, hit in within_balls(probes[:, 1:], centres, radii):
                weights = barycentric(np.einsum("ci,cij->cj", probes[hit, 1:] - shadows[facets, 0], inverses[facets]))
                is_crossed = (weights > 0).all(axis=1) & (
                    (weights * corners[facets, :, 0]).sum(axis=1) > probes[hit, 0]
                )
                counts += np.bincount(hit[is_crossed], signs[facets[is_crossed]], len(probes))
        return counts

    def _cells_at(self, point: Array) -> int:
        sides = (self._points > point).T
        near = np.logical_and.reduce([(ahead := side[self._cells]).any(axis=1) & ~ahead.all(axis=1) for side in sides])
        corners = self._points[self._cells[near]]
        inverses = inverse_jacobians(corners[:, 1:] - corners[:, :1])
        weights = barycentric(np.einsum("ci,cij->cj", point - corners[:, 0], inverses))
        return int((weights > -1e-9).all(axis=1).sum())


def within_balls(points: Array, centres: Array, radii: Array) -> Iterator[tuple[Array, Array]]:
    """In batches, the index of a ball and that of a point in it."""
    tree = cKDTree(points)
    for first in range(0, len(centres), BALLS_AT_ONCE):
        part = slice(first, first + BALLS_AT_ONCE)
        found = tree.query_ball_point(centres[part], radii[part], return_sorted=False)
        balls = first + np.arange(len(found)).repeat([len(inside) for inside in found])
        yield balls, np.fromiter(itertools.chain.from_iterable(found), np.int64, len(balls))


def _outward(points: Array, facets: Array, owners: Array) -> tuple[Array, Array]:
    """Normals as long as the facets' parallelograms are large, and their products with the height of the cell."""
    edges = points[facets[:, 1:]] - points[facets[:, :1]]
    normals = np.cross(edges[:, 0], edges[:, 1]) if points.shape[1] == 3 else edges[:, 0, ::-1] * [1, -1]
    opposite = owners.sum(axis=1) - facets.sum(axis=1)
    depths = np.einsum("fi,fi->f", points[facets[:, 0]] - points[opposite], normals)
    return np.sign(depths)[:, None] * normals, np.abs(depths)
