"""What all spaces of functions on a mesh share."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any, cast

import numpy as np

from hilbertvi.discretizations.elements.coarsening import coarsenings, order_for_multigrid
from hilbertvi.discretizations.elements.dofs import DofMap, assemble, chunks, number_dofs
from hilbertvi.discretizations.elements.reference import Element, Lagrange, reference_mass, reference_weights
from hilbertvi.discretizations.forms.bilinear import assembled_form
from hilbertvi.discretizations.forms.calling import call_on_points
from hilbertvi.discretizations.forms.functions import (
    OfSites,
    OnCells,
    Pointwise,
    Sites,
    evaluate,
    is_number,
    require_function,
    vectors_in,
)
from hilbertvi.discretizations.forms.integration import moments
from hilbertvi.discretizations.forms.policy import Integration
from hilbertvi.discretizations.forms.transcript import transcript_of
from hilbertvi.discretizations.function_spaces.between_nodes import excess_over
from hilbertvi.discretizations.function_spaces.mesh_vector import MeshVector
from hilbertvi.discretizations.function_spaces.stated import FROM_COEFFICIENTS, Source, StatedVector
from hilbertvi.discretizations.meshes.boundary import Boundary
from hilbertvi.discretizations.meshes.limits import require_memory
from hilbertvi.discretizations.meshes.location import as_points, locate
from hilbertvi.discretizations.meshes.mesh import Mesh, require_mesh
from hilbertvi.discretizations.meshes.regions import region_cells
from hilbertvi.discretizations.meshes.topology import drawn_inwards
from hilbertvi.spaces.array_space import ArraySpace, Overshoot
from hilbertvi.spaces.gram import BlockGram, DiagonalGram, Gram, MatrixGram
from hilbertvi.spaces.kernels.linear.hierarchy import COARSEST, Deferred
from hilbertvi.spaces.kernels.linear.layout import Layout, Ordering
from hilbertvi.spaces.kernels.linear.scattered import FITS_IN_CACHE
from hilbertvi.spaces.space import Space, Vector
from hilbertvi.spaces.validation import Array, Matrix, describe


class MeshSpace(ArraySpace):
    """Piecewise polynomials, given by their values at `nodes`.

    A *function* argument is a number, a vector on a mesh, a callable of points with shape (dim, n),
    ``pointwise(g, *functions)``, or a dict of those with one for each region of the mesh.
    """

    vector_type = MeshVector
    has_own_rule = False
    is_in_l2 = True  # whether the inner product stands for that of L², so that a load is its own representer

    def __init__(self, mesh: Mesh, element: Element, continuous: bool) -> None:
        self.mesh, self.reference_element, self.continuous = require_mesh(mesh), element, continuous
        nodes = len(element.nodes)
        entries = mesh.num_cells * nodes ** (2 if continuous else 1)  # of the local matrices, or of a vector
        require_memory(f"a space of degree {element.degree} on {mesh.num_cells:,} cells", 24 * entries)
        self.dof_map: DofMap = number_dofs(mesh, element, continuous)

    @property
    def dim(self) -> int:  # type: ignore[override]
        return self.dof_map.size

    @property
    def degree(self) -> int:
        return self.reference_element.degree

    @property
    def integration(self) -> Integration:
        """The rules by which its loads and forms are integrated."""
        return Integration(self.mesh.dim, self.degree)

    @cached_property
    def nodes(self) -> Array:
        """The point of each coefficient, in shape (dim of the mesh, dim of the space)."""
        points = Sites(self.mesh, slice(None), self.reference_element.nodes).points
        nodes = np.stack([self.dof_map.pick(axis.reshape(self.mesh.num_cells, -1)) for axis in points])
        nodes.flags.writeable = False
        return nodes

    def project(self, f: Any) -> MeshVector:
        """The nearest vector to f in L²."""
        if isinstance(f, Vector) and f in self:
            return cast(MeshVector, f)
        return self._stated(self.mass_gram.solve(self.load_vector(f)), Source(1.0, f))

    def interpolate(self, f: Any) -> MeshVector:
        """The vector that agrees with f at the nodes."""
        require_function("f", f)
        return self._stated(np.array(self.nodal_values("f", f)), Source(1.0, f))

    def integrate(self, f: Any, *, on: Any = None) -> float:
        """∫f over the mesh, or `on` a region or a part of the boundary."""
        require_function("f", f)
        f, on = self._restricted(f, on)
        mesh = self.mesh if on is None else self.mesh.boundary(on)
        return float(moments(mesh, f, Lagrange(mesh.dim, 0)).sum())

    def load(self, f: Any, *, on: Any = None) -> MeshVector:
        """The Riesz representer of v ↦ ∫fv, over the mesh or `on` a region or a part of the boundary."""
        f, on = self._restricted(f, on)
        load = self.load_vector(f) if on is None else self._boundary_load(on, f)
        source = Source(1.0, f, on is not None or not self.is_in_l2, on)
        return self.standing_for(load, self._stated(self.metric.solve(load), source))

    def dirac(self, point: Any) -> MeshVector:
        """The Riesz representer of v ↦ v(point). Its norm stays bounded under refinement only in H¹ in 1D."""
        points, _ = as_points(self.mesh, point)
        if len(points) != 1:
            raise ValueError(f"dirac takes one point, not {len(points)}")
        self.note_obstacle("a value at a point is not continuous in L²")
        cells, reference = locate(self.mesh, points)
        values = self.dof_map.add_up(self.reference_element.tabulate(reference), cells)
        return self.standing_for(values, self._function(self.metric.solve(values)))

    def transfer(self, x: Vector) -> MeshVector:
        """Brings a vector over from another mesh or space. It is unchanged if this space contains it."""
        if not isinstance(x, MeshVector):
            raise TypeError(f"transfer takes a vector on a mesh, not {describe(x)}; for a function use project")
        return self.project(x)

    @property
    def equality_key(self) -> Hashable:  # type: ignore[override]
        return self.reference_element, self.continuous, self.mesh

    @cached_property
    def mass_gram(self) -> Gram:
        block, measures = reference_mass(self.reference_element, self.reference_element), self.mesh._measures
        if self.continuous:
            return MatrixGram(
                assemble(measures[:, None, None] * block, self.dof_map, self.dof_map), Layout(self.mesh.dim)
            )
        return DiagonalGram(measures) if self.degree == 0 else BlockGram(measures, block)

    @cached_property
    def _laplacian(self) -> Matrix:
        return assembled_form(self, 1.0, None, 0)

    def _lumped_mass(self) -> DiagonalGram:
        return DiagonalGram(
            self.dof_map.add_up(np.outer(self.mesh._measures, reference_weights(self.reference_element)))
        )

    def _function(self, coefficients: Array) -> MeshVector:
        return MeshVector(self, coefficients)

    def _stated(self, coefficients: Array, source: Source) -> MeshVector:
        if transcript_of(getattr(self.mesh, "whole", self.mesh)) is None:
            return MeshVector(self, coefficients)
        return StatedVector(self, coefficients, (source,))

    def note_arguments(self, made: Any, **arguments: Any) -> None:
        if transcript := transcript_of(self.mesh):
            transcript.note(made, **arguments)

    def note_obstacle(self, reason: str) -> None:
        """Tells an open transcript that a richer space would not bring the problem closer to the true one."""
        if transcript := transcript_of(getattr(self.mesh, "whole", self.mesh)):
            transcript.obstacles.append(reason)

    def checked_array(self, name: str, values: Any) -> Array:
        array = super().checked_array(name, values)
        if transcript_of(self.mesh) and array.min() != array.max():
            self.note_obstacle(FROM_COEFFICIENTS)
        return array

    def load_vector(self, f: Any) -> Array:
        """∫fφ for each basis function."""
        require_function("f", f)
        return self.dof_map.add_up(moments(self.mesh, f, self.reference_element))

    def nodal_weights(self) -> Array:
        diagonal = reference_mass(self.reference_element, self.reference_element).diagonal()
        return self.dof_map.add_up(np.outer(self.mesh._measures, diagonal / diagonal.sum()))

    def nodal_measure(self) -> Array:
        weights = reference_weights(self.reference_element)
        return self._lumped_mass().weights if weights.min() > 1e-10 else self.nodal_weights()

    @cached_property
    def layout(self) -> Layout:
        if not self.continuous or isinstance(self.mesh, Boundary):
            return Layout(self.mesh.dim, local=True)
        mesh, make = self.mesh, functools.partial(coarsenings, self.mesh, self.reference_element, self.dof_map)
        if mesh.dim == 1 or (mesh._lattice and self.degree == 1) or len(mesh.points) <= COARSEST:
            return Layout(mesh.dim, make())
        levels = Deferred(make)
        if self.dim <= FITS_IN_CACHE:
            return Layout(mesh.dim, levels)
        nodes = None if self.degree == 1 else self.nodes
        return Layout(mesh.dim, levels, ordering=Ordering(order_for_multigrid, mesh, self.dof_map, nodes, levels))

    def _restricted(self, f: Any, on: Any) -> tuple[Any, Any]:
        """If `on` is a region, f made zero outside it, and None."""
        if (cells := region_cells(self.mesh, on)) is None:
            return f, on
        require_function("f", f)
        return OnCells(f, np.bincount(cells, minlength=self.mesh.num_cells) > 0), None

    @property
    def can_overshoot(self) -> bool:  # type: ignore[override]
        return self.degree > 1 and self.mesh.dim > 0

    def overshoot(self, x: Vector, lower: Array, upper: Array) -> Overshoot:
        size = max(excess_over(self, x.raw, upper), excess_over(self, -x.raw, -lower))
        return Overshoot(size, float(np.abs(x.raw).max()))

    def _facet_tables(self, facets: Boundary) -> Array:
        """This space's basis at the nodes of the same degree on each facet, in shape (facets, those nodes, basis)."""
        _, reference = facets.in_owners(slice(None), Lagrange(facets.dim, self.degree).nodes)
        return self.reference_element.tabulate(reference)

    def _boundary_load(self, part: Any, f: Any) -> Array:
        require_function("f", f)
        facets = Boundary(self.mesh, part)
        local = np.einsum(
            "fn,fnk->fk", moments(facets, f, Lagrange(facets.dim, self.degree)), self._facet_tables(facets)
        )
        load = self.dof_map.add_up(local, facets._owners)
        if self.dof_map.constrained and np.abs(load).max() < 1e-12 * np.abs(local).max():
            warnings.warn(
                "this load has no effect, since it acts where the functions of the space vanish. Take that "
                "part out of dirichlet=, or give boundary values with Box(space, fixed=...).",
                stacklevel=3,
            )
        return load

    def _on_boundary(self, part: Any) -> Array:
        """Which unknowns sit on a part of the boundary."""
        return self.boundary_weights(part, 1.0) > 0

    def boundary_weights(self, part: Any, weight: Any) -> Array:
        weight, part = self._restricted(weight, part)
        if part is None:
            cellwise = MeshSpace(self.mesh, self.reference_element, False)
            local = cellwise.nodal_measure() * cellwise.nodal_values("weight", weight)
            return self.dof_map.add_up(local.reshape(self.mesh.num_cells, -1))
        if not self.continuous:
            raise ValueError(f"{self!r} is discontinuous, so it has no nodes of its own on the boundary. Use H1(mesh).")
        traces = MeshSpace(facets := Boundary(self.mesh, part), Lagrange(facets.dim, self.degree), False)
        weights = (traces.nodal_measure() * traces.nodal_values("weight", weight)).reshape(facets.num_cells, -1)
        return self.dof_map.add_up(np.einsum("fn,fnk->fk", weights, self._facet_tables(facets) > 0.5), facets._owners)

    def bound_values(self, name: str, value: Any, default: float) -> Array:
        if not isinstance(value, Mapping):
            return self.nodal_values(name, value)
        values = np.full(self.dim, default)
        for part, f in value.items():
            require_function(f"each value of {name}", f)
            if (region := region_cells(self.mesh, part)) is not None:
                self._bound_region(values, name, f, region)
                continue
            index = np.flatnonzero(self._on_boundary(part))
            if len(index):  # evaluated there alone, since it need not be defined elsewhere
                cells, local = (a[index] for a in self._owners)
                values[index] = evaluate(f, Sites(self.mesh, cells, self.reference_element.nodes[local, None]))[:, 0]
        return values

    def _bound_region(self, values: Array, name: str, f: Any, cells: Array) -> None:
        """Where regions meet, the tighter bound holds."""
        local, index = evaluate(f, Sites(self.mesh, cells, self.reference_element.nodes)), self.dof_map.cells[cells]
        local, index = local[index < self.dim], index[index < self.dim]
        if name == "fixed":
            values[index] = local
        else:
            (np.maximum if name == "lower" else np.minimum).at(values, index, local)

    @cached_property
    def _owners(self) -> tuple[Array, Array]:
        return self.dof_map.owners()

    def nodal_values(self, name: str, value: Any) -> Array:
        if (
            is_number(value)
            or isinstance(value, list | tuple | np.ndarray)
            or (isinstance(value, Vector) and value in self)
        ):
            return super().nodal_values(name, value)
        require_function(name, value)
        nodes, mesh = self.reference_element.nodes, self.mesh
        if (
            self.continuous
            and self.degree == 1
            and self.dim == len(mesh.points)
            and not isinstance(value, Vector | Pointwise | OfSites | OnCells | Mapping)
        ):
            if transcript := transcript_of(mesh):
                transcript.data[id(value)] = value
            return np.concatenate([call_on_points(value, mesh._axes[:, part]) for part in chunks(self.dim, 1)])
        if self.continuous and not any(vectors_in(value)):
            # One evaluation for each unknown, not one for each cell around it.
            cells, local = self._owners
            parts = (Sites(mesh, cells[part], nodes[local[part], None]) for part in chunks(self.dim, 1))
            return np.concatenate([evaluate(value, sites)[:, 0] for sites in parts])
        if not self.continuous and any(v.space.mesh != mesh for v in vectors_in(value)):
            nodes = drawn_inwards(nodes, 1e-10)
        parts = (Sites(mesh, part, nodes) for part in chunks(mesh.num_cells, len(nodes)))
        return self.dof_map.pick(np.concatenate([evaluate(value, sites) for sites in parts]))


def require_mesh_space(user: str, space: Any) -> MeshSpace:
    if not isinstance(space, MeshSpace):
        given = repr(space) if isinstance(space, Space) else describe(space)
        raise TypeError(f"{user} needs a space on a mesh, such as L2(mesh) or H1(mesh), not {given}")
    return space
