"""Integrals of a continuous function and its gradient from its values alone, on lattices in the cells."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from hilbertvi.discretizations.bounds.flux_element import hat_gradients
from hilbertvi.discretizations.elements.dofs import chunks
from hilbertvi.discretizations.forms.functions import Sites
from hilbertvi.discretizations.meshes.affine import reference_gradients
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.meshes.topology import find_rows, subdivision
from hilbertvi.spaces.validation import Array

EXTRAPOLATION = 1.5  # times the change from a lattice half as fine, which is all of the error at a kink
SPARE_POINTS, MOST_PIECES = 2**20, 2**15
SETTLED = 0.02  # of the total

# Gives, at the sites, a function whose energy is wanted and a density to add to it.
Fields = Callable[[Sites], tuple[Array, Array]]


class _Rule:
    """For the piecewise linear interpolant on some of the points of a lattice."""

    def __init__(self, points: Array, simplices: Array) -> None:
        pieces, corners = simplices.shape
        edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
        slopes = reference_gradients(edges) @ hat_gradients(corners - 1).T
        rows, shape = np.arange(pieces).repeat(corners), (pieces, len(points))
        self._slopes = [sp.csr_array((s.ravel(), (rows, simplices.ravel())), shape) for s in slopes.swapaxes(0, 1)]
        self._weights = np.bincount(simplices.ravel(), minlength=len(points)) / simplices.size

    def total(self, values: Array, density: Array, metric: Array, measures: Array) -> Array:
        total, varies = density @ self._weights * measures, np.flatnonzero(values.any(axis=1))
        columns = np.ascontiguousarray(values[varies].T)
        slopes = np.array([slope @ columns for slope in self._slopes])
        total[varies] += np.einsum("apc,bpc,cab->c", slopes, slopes, metric[varies]) / slopes.shape[1]
        return total


@functools.lru_cache(maxsize=32)
def _lattice(dim: int, halvings: int) -> tuple[Array, _Rule, _Rule]:
    (points, fine), (every_other, coarse) = (subdivision(dim, 2**k) for k in (halvings, halvings - 1))
    place = find_rows(*(np.rint(p * 2**halvings).astype(np.int64) for p in (points, every_other)))
    return points, _Rule(points, fine), _Rule(points, place[coarse])


def energies(mesh: Mesh, cells: Array, halvings: Array, fields: Fields, metric: Array, beside: float) -> Array:
    """For each cell of the mesh, an upper estimate of the energy plus the density. It is zero outside `cells`.

    Lattices are made finer while that could matter against the total, to which `beside` is added.
    """
    totals, changes, spare = np.zeros(mesh.num_cells), np.zeros(mesh.num_cells), SPARE_POINTS
    levels = np.zeros(mesh.num_cells, int)
    levels[cells] = halvings
    while len(cells):
        for level in np.unique(levels[cells]):
            points, fine, coarse = _lattice(mesh.dim, int(level))
            alike = cells[levels[cells] == level]
            for part in (alike[chunk] for chunk in chunks(len(alike), len(points))):
                given = *fields(Sites(mesh, part, points)), metric[part], mesh._measures[part]
                totals[part] = fine.total(*given)
                changes[part] = np.abs(totals[part] - coarse.total(*given))
        if not changes.sum() > SETTLED * (beside + totals.sum()):
            break
        unsettled = changes > changes.sum() / np.count_nonzero(changes) / 2
        cells = np.flatnonzero(unsettled & (2 ** (mesh.dim * levels) < MOST_PIECES))
        cells = cells[np.argsort(-changes[cells])]
        costs = np.cumsum(2 ** (mesh.dim * (levels[cells] + 1)))
        cells = cells[costs <= spare / 2]
        spare -= costs[len(cells) - 1] if len(cells) else 0
        levels[cells] += 1
    return totals + EXTRAPOLATION * changes
