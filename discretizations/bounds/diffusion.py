"""An undiscretised problem of diffusion with reaction and obstacles, and the geometry of its cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hilbertvi.discretizations.bounds.sampling import halvings_for, sampled
from hilbertvi.discretizations.elements.dofs import chunks
from hilbertvi.discretizations.forms.calling import call_on_points
from hilbertvi.discretizations.forms.fields import evaluate_field, is_constant
from hilbertvi.discretizations.forms.functions import Sites, is_number
from hilbertvi.discretizations.forms.transcript import NoGuaranteeError
from hilbertvi.discretizations.function_spaces.h1 import H1
from hilbertvi.discretizations.meshes.affine import diameters, reference_gradients
from hilbertvi.discretizations.meshes.boundary import select_facets
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.meshes.topology import barycentric, find_rows, reference_centre, subdivision
from hilbertvi.spaces.validation import Array


@dataclass(frozen=True, eq=False)
class Diffusion:
    """Minimise ∫ ½ diffusion ∇u·∇u + ½ reaction u² − load·u, less the boundary loads, over lower ≤ u ≤ upper.

    Coefficients have an entry for each cell: a number, or for `diffusion` also a matrix. `boundary_loads` and `fixed`
    pair arrays of facets with functions.
    """

    space: H1
    diffusion: Array
    reaction: Array
    load: Any
    boundary_loads: Sequence[tuple[Array, Any]]
    fixed: Sequence[tuple[Array, Any]]
    lower: Any
    upper: Any

    @property
    def mesh(self) -> Mesh:
        return self.space.mesh

    @cached_property
    def weakest(self) -> Array:
        """The least eigenvalue of the diffusion in each cell."""
        return self.diffusion if self.diffusion.ndim == 1 else np.linalg.eigvalsh(self.diffusion)[:, 0]

    @cached_property
    def diameters(self) -> Array:
        return diameters(self.mesh)

    @cached_property
    def metric(self) -> Array:
        return reference_metric(self.mesh, self.diffusion)

    @cached_property
    def facet_numbers(self) -> Array:
        return opposite_facets(self.mesh)

    @cached_property
    def facet_vertices(self) -> Array:
        vertices = np.empty((self.facet_numbers.max() + 1, self.mesh.dim), np.int32)
        for i, numbers in enumerate(self.facet_numbers.T):
            vertices[numbers] = np.delete(self.mesh.sorted_cells, i, axis=1)
        return vertices

    @cached_property
    def fixed_facets(self) -> Array:
        return np.vstack([np.zeros((0, self.mesh.dim), np.int64), *(facets for facets, _ in self.fixed)])

    @cached_property
    def is_fixed(self) -> Array:
        """For each facet, by its number."""
        return np.bincount(numbers_of(self.mesh, self.fixed_facets), minlength=len(self.facet_vertices)) > 0

    def sum_on_facets(self, values: Array) -> Array:
        """From shape (cells, facets of one, k) to the sums over both sides, in shape (facets, k)."""
        columns = values.reshape(-1, values.shape[-1]).T
        return np.column_stack([np.bincount(self.facet_numbers.ravel(), column) for column in columns])


def reference_metric(mesh: Mesh, diffusion: Array) -> Array:
    """For each cell the matrix W with ∫ diffusion ∇u·∇v = the mean of ∇u·W∇v over the reference cell."""
    metric = np.empty((mesh.num_cells, mesh.dim, mesh.dim))
    for part in chunks(mesh.num_cells, 2):
        inverse, own = reference_gradients(mesh._frames(part)[1]), diffusion[part]
        flux = own[:, None, None] * inverse if own.ndim == 1 else own @ inverse
        metric[part] = np.einsum("cia,cib->cab", inverse, flux) * mesh._measures[part, None, None]
    return metric


def opposite_facets(mesh: Mesh) -> Array:
    """For each cell, the number of the facet across from each vertex."""
    return mesh._facet_numbers if mesh.dim > 1 else mesh._facet_numbers[:, ::-1]


def numbers_of(mesh: Mesh, facets: Array) -> Array:
    if not len(facets):
        return np.zeros(0, np.int64)
    owners = mesh._owners_of(facets)
    on_facet = (mesh.sorted_cells[owners][:, :, None] == facets[:, None, :]).any(axis=2)
    return opposite_facets(mesh)[owners, on_facet.argmin(axis=1)]


def cell_values(name: str, mesh: Mesh, f: Any, rank: int) -> Array:
    """Of a coefficient that is constant on each cell: shape (cells,), or (cells, dim, dim) for a matrix."""
    if is_number(f):
        return np.full(mesh.num_cells, float(f))
    values = evaluate_field(name, f, Sites(mesh, slice(None), reference_centre(mesh.dim)[None]), rank)
    plainly = is_constant(f) or (isinstance(f, dict) and all(map(is_constant, f.values())))
    for sites, _ in () if plainly else sampled(mesh, np.arange(mesh.num_cells), 0):
        samples, own = evaluate_field(name, f, sites, rank), values[..., sites.cells, :]
        samples = samples if samples.ndim == own.ndim else np.multiply.outer(np.eye(mesh.dim), samples)
        if (np.abs(samples - own) > 1e-12 * np.abs(own).max(axis=tuple(range(own.ndim - 2)))).any():
            raise NoGuaranteeError(f"the {name} is not constant on each cell")
    return np.moveaxis(values[..., 0], -1, 0)


def whole_facets(mesh: Mesh, part: Any) -> Array:
    """Those of a part of the boundary. A predicate must select the same part on every refinement."""
    facets = np.unique(select_facets(mesh, part), axis=0)
    for predicate in filter(callable, part if isinstance(part, list | tuple | set | frozenset) else [part]):
        if mesh.dim == 1:
            break
        chosen = select_facets(mesh, predicate)
        candidates = np.vstack([chosen, mesh._exterior[find_rows(facets, mesh._exterior) < 0]])
        lattice = subdivision(mesh.dim - 1, 2 ** (3 + min(int(halvings_for(mesh, slice(None)).max()), 2)))[0]
        weights = barycentric(lattice)
        corners = mesh.points[candidates]
        # From the first corner, so that a coordinate that the facet's corners share stays exact.
        points = corners[:, :1] + weights[weights.min(axis=1) > 0, 1:] @ (corners[:, 1:] - corners[:, :1])
        holds = call_on_points(predicate, points.reshape(-1, mesh.dim).T).reshape(len(candidates), -1) != 0
        if not holds[: len(chosen)].all() or holds[len(chosen) :].any():
            raise NoGuaranteeError("a part of the boundary that a predicate describes does not consist of whole facets")
    return facets
