"""The points at which an integral is evaluated, and the values of functions and of the geometry there."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hilbertvi.discretizations.elements.dofs import DofMap, chunks
from hilbertvi.discretizations.elements.reference import quadrature_rule
from hilbertvi.discretizations.forms.bilinear import inverse_maps
from hilbertvi.discretizations.forms.functions import Sites, evaluate, is_number
from hilbertvi.discretizations.meshes.affine import diameters
from hilbertvi.discretizations.meshes.boundary import Boundary
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.meshes.topology import find_rows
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
        if space.has_own_rule:
            return np.eye(len(self.weights))[None]
        if isinstance(space.mesh, Boundary):
            return element.tabulate(self.own.reference)[None]
        return element.gradients(self.reference) if differentiated else element.tabulate(self.reference)[None]

    def dofs(self, space: Any) -> DofMap:
        """The unknowns of each cell or facet. A function on a part of the boundary has none on the rest."""
        own = space.dof_map
        if not isinstance(space.mesh, Boundary):
            is_whole = len(self.cells) == len(own.cells) and (np.diff(self.cells) == 1).all()
            return own if is_whole else own.on(self.cells)
        known, wanted = space.mesh.facet_points, self.own.mesh.facet_points[self.own.cells]  # type: ignore[attr-defined]
        position = find_rows(known, wanted)
        return DofMap(np.where(position[:, None] < 0, own.size, own.cells[position]), own.size, constrained=True)


def cell_patch(mesh: Mesh, cells: Array, points: Array, weights: Array) -> Patch:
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

    def __init__(self, patch: Patch, functions: Mapping[str, Sequence[Any]], kept: dict[int, Array]) -> None:
        """`kept` holds the values of the data that are known on this block, and gains the others."""
        self._patch, self._functions, self._kept = patch, functions, kept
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
                return self._data(component) if kind == "data" else self._values(self._functions[kind][component])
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
        return diameters(patch.mesh, patch.cells)

    def _data(self, i: int) -> Array:
        if i not in self._kept:
            f = self._functions["data"][i]
            self._kept[i] = np.full((1, 1), float(f)) if is_number(f) else evaluate(f, self._patch.own).T
        return self._kept[i]

    def _values(self, f: Vector) -> Array:
        table = self._patch.basis(f.space, False)[0]
        if f.space.degree == 0:  # it is constant on each cell, and so is all that is computed from it alone
            table = table[:1]
        return table @ self._patch.dofs(f.space).gather(f.raw).T

    def _gradient(self, f: Vector) -> Array:
        table = self._patch.basis(f.space, True)
        if f.space.degree == 1:  # it is constant on each cell, and so is all that is computed from it alone
            table = table[:, :1]
        return np.einsum("ijc,jqc->iqc", self.inverse, table @ f.space.dof_map.gather(f.raw, self._patch.cells).T)
