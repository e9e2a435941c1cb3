"""What all spaces of functions on a mesh share."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import Any, cast

import numpy as np

from hilbertvi.discretizations.assembly import DofMap, assemble, chunks, number_dofs
from hilbertvi.discretizations.elements import Element, Lagrange, reference_mass, reference_weights
from hilbertvi.discretizations.functions import Sites, evaluate, is_number, require_function, vectors_in
from hilbertvi.discretizations.integration import moments
from hilbertvi.discretizations.location import as_points, locate
from hilbertvi.discretizations.mesh import Mesh, require_mesh
from hilbertvi.discretizations.mesh_vector import MeshVector
from hilbertvi.spaces.array_space import ArraySpace
from hilbertvi.spaces.gram import BlockGram, DiagonalGram, Gram, MatrixGram
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, describe


class MeshSpace(ArraySpace):
    """Piecewise polynomials, given by their values at `nodes`.

    A *function* argument is a number, a vector on a mesh, a callable of points with shape (dim, n),
    or ``pointwise(g, *functions)``.
    """

    _vector_type = MeshVector

    def __init__(self, mesh: Mesh, element: Element, continuous: bool) -> None:
        self.mesh, self._element, self.continuous = require_mesh(mesh), element, continuous
        self._dofs: DofMap = number_dofs(mesh, element, continuous)

    @property
    def dim(self) -> int:  # type: ignore[override]
        return self._dofs.size

    @property
    def degree(self) -> int:
        return self._element.degree

    @cached_property
    def nodes(self) -> Array:
        """The point of each coefficient, in shape (dim of the mesh, dim of the space)."""
        points = Sites(self.mesh, slice(None), self._element.nodes).points
        nodes = np.stack([self._dofs.pick(axis.reshape(self.mesh.num_cells, -1)) for axis in points])
        nodes.flags.writeable = False
        return nodes

    def project(self, f: Any) -> MeshVector:
        """The nearest vector to f in L²."""
        if isinstance(f, Vector) and f in self:
            return cast(MeshVector, f)
        return self._function(self._mass.solve(self._load(f)))

    def interpolate(self, f: Any) -> MeshVector:
        """The vector that agrees with f at the nodes."""
        require_function("f", f)
        return self._function(np.array(self._nodal_values("f", f)))

    def integrate(self, f: Any) -> float:
        """∫f over the mesh."""
        require_function("f", f)
        return float(moments(self.mesh, f, Lagrange(self.mesh.dim, 0)).sum())

    def load(self, f: Any) -> MeshVector:
        """The Riesz representer of v ↦ ∫fv."""
        return self._function(self._gram.solve(self._load(f)))

    def dirac(self, point: Any) -> MeshVector:
        """The Riesz representer of v ↦ v(point). Its norm stays bounded under refinement only in H¹ in 1D."""
        points, _ = as_points(self.mesh, point)
        if len(points) != 1:
            raise ValueError(f"dirac takes one point, not {len(points)}")
        cells, reference = locate(self.mesh, points)
        return self._function(self._gram.solve(self._dofs.add_up(self._element.tabulate(reference), cells)))

    def transfer(self, x: Vector) -> MeshVector:
        """Brings a vector over from another mesh or space. It is unchanged if this space contains it."""
        if not isinstance(x, MeshVector):
            raise TypeError(f"transfer takes a vector on a mesh, not {describe(x)}; for a function use project")
        return self.project(x)

    @property
    def _key(self) -> Hashable:  # type: ignore[override]
        return self._element, self.continuous, self.mesh

    @cached_property
    def _mass(self) -> Gram:
        block, measures = reference_mass(self._element, self._element), self.mesh._measures
        if self.continuous:
            return MatrixGram(assemble(measures[:, None, None] * block, self._dofs, self._dofs))
        return DiagonalGram(measures) if self.degree == 0 else BlockGram(measures, block)

    def _lumped_mass(self) -> DiagonalGram:
        return DiagonalGram(self._dofs.add_up(np.outer(self.mesh._measures, reference_weights(self._element))))

    def _function(self, coefficients: Array) -> MeshVector:
        return MeshVector(self, coefficients)

    def _load(self, f: Any) -> Array:
        """∫fφ for each basis function."""
        require_function("f", f)
        return self._dofs.add_up(moments(self.mesh, f, self._element))

    def _nodal_weights(self) -> Array:
        diagonal = reference_mass(self._element, self._element).diagonal()
        return self._dofs.add_up(np.outer(self.mesh._measures, diagonal / diagonal.sum()))

    def _nodal_values(self, name: str, value: Any) -> Array:
        if is_number(value) or isinstance(value, list | tuple | np.ndarray) or value in self:
            return super()._nodal_values(name, value)
        require_function(name, value)
        nodes, mesh = self._element.nodes, self.mesh
        if self.continuous and not any(vectors_in(value)):
            # One evaluation for each unknown, not one for each cell around it.
            owner = self._dofs.pick(np.arange(self._dofs.cells.size).reshape(self._dofs.cells.shape))
            cells, local = np.divmod(owner, len(nodes))
            parts = (Sites(mesh, cells[part], nodes[local[part], None]) for part in chunks(self.dim, 1))
            return np.concatenate([evaluate(value, sites)[:, 0] for sites in parts])
        if not self.continuous and any(v.space.mesh != mesh for v in vectors_in(value)):
            nodes = nodes + 1e-10 * (nodes.mean(axis=0) - nodes)  # on this cell's side of a jump
        parts = (Sites(mesh, part, nodes) for part in chunks(mesh.num_cells, len(nodes)))
        return self._dofs.pick(np.concatenate([evaluate(value, sites) for sites in parts]))
