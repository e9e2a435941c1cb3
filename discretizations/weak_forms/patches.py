"""The points at which an integral is evaluated, and the values of functions and of the geometry there."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hilbertvi.discretizations.elements.dofs import chunks
from hilbertvi.discretizations.elements.reference import quadrature_rule
from hilbertvi.discretizations.forms.bilinear import inverse_maps
from hilbertvi.discretizations.forms.functions import Sites, evaluate
from hilbertvi.discretizations.meshes.boundary import Boundary
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.weak_forms.tape import VALUE, Input
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array

POINTS_FOR_A_CELL = 4  # at least, in sizing a block: a long tape keeps many arrays alive


class Patch(NamedTuple):
    """Cells or facets (`own`) whose points have the same reference coordinates in their `cells`."""

    mesh: Mesh
    own: Sites
    cells: Array
    reference: Array
    weights: Array
    reference_normal: Array | None = None

    def blocks(self) -> Iterator[tuple[slice, Patch]]:
        for part in chunks(len(self.cells), max(len(self.weights), POINTS_FOR_A_CELL)):
            own = Sites(self.own.mesh, self.own.cells[part], self.own.reference)
            yield part, self._replace(own=own, cells=self.cells[part])

    def basis(self, space: Any, differentiated: bool) -> Array:
        """Shape (directions, points, nodes), with one direction for the values."""
        element = space.reference_element
        return element.gradients(self.reference) if differentiated else element.tabulate(self.reference)[None]


def cell_patch(mesh: Mesh, cells: Array, degree: int) -> Patch:
    points, weights = quadrature_rule(mesh.dim, degree)
    return Patch(mesh, Sites(mesh, cells, points), cells, points, weights)


def facet_patches(facets: Boundary, degree: int) -> list[Patch]:
    """One for each side of the reference cell."""
    mesh, (points, weights) = facets.whole, quadrature_rule(facets.dim, degree)
    normals, sides = np.unique(facets.reference_normals, axis=0, return_inverse=True)
    patches = []
    for side in range(len(normals)):
        chosen = np.flatnonzero(sides.ravel() == side)
        cells, reference = facets.in_owners(chosen, points)
        patches.append(Patch(mesh, Sites(facets, chosen, points), cells, reference[0], weights, normals[side]))
    return patches


class Values:
    """The inputs of a tape on one block, in shapes that broadcast to (points, cells)."""

    def __init__(self, patch: Patch, unknown: Sequence[Vector], data: Sequence[Any]) -> None:
        self._patch, self._functions = patch, {"unknown": unknown, "data": data}
        self._gradients: dict[tuple[str, int], Array] = {}

    @cached_property
    def inverse(self) -> Array:
        """Entry [i, j, cell] is ∂ξⱼ/∂xᵢ."""
        return inverse_maps(self._patch.mesh, self._patch.cells)

    @property
    def measures(self) -> Array:
        return self._patch.own.mesh._measures[self._patch.own.cells]

    def __call__(self, wanted: Input) -> Array:
        patch, (kind, component, direction) = self._patch, wanted
        if kind in self._functions:
            if direction == VALUE:
                return evaluate(self._functions[kind][component], patch.own).T
            if (kind, component) not in self._gradients:
                self._gradients[kind, component] = self._gradient(self._functions[kind][component])
            return self._gradients[kind, component][direction]
        if kind == "position":
            return patch.own.points[component].reshape(patch.own.shape).T
        if kind == "normal":
            normal = np.einsum("ijc,j->ic", self.inverse, np.asarray(patch.reference_normal))
            return normal[component] / np.linalg.norm(normal, axis=0)
        if kind == "volume":
            return patch.mesh._measures[patch.cells]
        corners = patch.mesh.points[patch.mesh.cells[patch.cells]]
        return np.linalg.norm(corners[:, :, None] - corners[:, None], axis=-1).max(axis=(1, 2))

    def _gradient(self, f: Vector) -> Array:
        table = self._patch.basis(f.space, True)
        if f.space.degree == 1:  # it is constant on each cell, and so is all that is computed from it alone
            table = table[:, :1]
        return np.einsum("ijc,jqc->iqc", self.inverse, table @ f.space.dof_map.gather(f.raw, self._patch.cells).T)
