"""Samples of a function that are dense enough to show what polynomials on a cell leave of it."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from hilbertvi.discretizations.elements.dofs import chunks
from hilbertvi.discretizations.elements.reference import Lagrange, quadrature_rule, reference_mass
from hilbertvi.discretizations.forms.functions import Sites
from hilbertvi.discretizations.meshes.affine import diameters
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.meshes.topology import drawn_inwards, reference_corners, subdivision
from hilbertvi.spaces.validation import EPS, Array

PIECES = 2**12  # no piece that is sampled is larger than this share of the domain
TOP_DEGREES = 2  # one would miss a function that is even or odd about the middle of a cell


class Sampling:
    """A Gauss rule on each piece of a cell, and points at its corners, which a jump or a kink always cuts off."""

    def __init__(self, dim: int, degree: int, halvings: int) -> None:
        inner, weights = quadrature_rule(dim, 2 * degree + 4)
        lattice, simplices = subdivision(dim, 2**halvings)
        pieces = lattice[simplices]
        inside = (pieces[:, :1] + inner @ (pieces[:, 1:] - pieces[:, :1])).reshape(-1, dim)
        self.points = np.vstack([inside, drawn_inwards(reference_corners(dim), 1e-7)])
        weights = np.tile(weights, len(pieces)) / len(pieces)
        element = Lagrange(dim, degree)
        self._table = element.tabulate(self.points)
        self._weights = np.append(weights, [weights.min()] * (dim + 1))
        moments = np.append(weights, np.zeros(dim + 1))[:, None] * self._table
        self._projection = np.linalg.solve(reference_mass(element, element), moments.T).T

    def fit(self, values: Array) -> tuple[Array, Array]:
        """For each cell, the nodal values of the projection and the mean square of what it leaves."""
        nodal = values @ self._projection
        return nodal, (values - nodal @ self._table.T) ** 2 @ self._weights

    def at_points(self, nodal: Array) -> Array:
        return nodal @ self._table.T


_sampling = functools.lru_cache(maxsize=64)(Sampling)


def halvings_for(mesh: Mesh, cells: Any, pieces: float = PIECES) -> Array:
    """How often the edges of each cell must be halved for its pieces to be that small a share of the domain."""
    shares = mesh._measures[cells] / mesh._measures.sum()
    return np.ceil(np.log2(shares * pieces) / mesh.dim - 1e-9).clip(0).astype(int)


def sampled(mesh: Mesh, cells: Array, degree: int, least_halvings: int = 0) -> Iterator[tuple[Sites, Sampling]]:
    """Goes through the cells in batches that share a sampling."""
    halvings = np.maximum(halvings_for(mesh, cells), least_halvings)
    for count in np.unique(halvings):
        sampling, alike = _sampling(mesh.dim, degree, int(count)), cells[halvings == count]
        for part in chunks(len(alike), len(sampling.points)):
            yield Sites(mesh, alike[part], sampling.points), sampling


@functools.cache
def top_modes_matrix(dim: int, degree: int) -> Array:
    """Takes a cell's nodal values, as a row, to those of the part that is orthogonal to all lower degrees."""
    full, lower = Lagrange(dim, degree), Lagrange(dim, degree - TOP_DEGREES)
    projection = np.linalg.solve(reference_mass(lower, lower), reference_mass(lower, full))
    return np.eye(len(full.nodes)) - (lower.tabulate(full.nodes) @ projection).T


def mean_squares(nodal: Array, element: Any) -> Array:
    return np.einsum("ck,ck->c", nodal @ reference_mass(element, element), nodal).clip(0)


def halvings_left(mesh: Mesh, cells: Any = slice(None)) -> Array:
    """How often each cell can be bisected while its corners stay far apart in floating-point numbers."""
    reach = np.abs(mesh.points[mesh.cells[cells, 0]]).max(axis=1)
    resolution = 256 * EPS * np.maximum(reach, EPS * max(np.ptp(axis) for axis in mesh.points.T))
    return (mesh.dim * np.log2(diameters(mesh, cells) / resolution)).clip(0).astype(int)
