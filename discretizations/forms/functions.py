"""Everything that can stand for a function on a mesh, and how to evaluate it."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hilbertvi.discretizations.forms.calling import call_on_points, call_on_values
from hilbertvi.discretizations.forms.transcript import transcript_of
from hilbertvi.discretizations.meshes.ancestry import corners_in_ancestor, descends_from
from hilbertvi.discretizations.meshes.location import locate
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.meshes.regions import region_labels
from hilbertvi.discretizations.meshes.topology import barycentric
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, describe, require_callable

# Two meshes of a curved domain differ by a fraction of a cell.
FOREIGN_REACH = 0.5


@dataclass(frozen=True)
class Pointwise:
    g: Callable[..., Any]
    functions: tuple[Any, ...]


@dataclass(frozen=True)
class OfSites:
    """A function that needs to know the cells of its points."""

    values: Callable[[Sites], Array]


@dataclass(frozen=True, eq=False)
class OnCells:
    """A function on the cells where `inside` is true, and zero on the others, where it need not be defined."""

    function: Any
    inside: Array


def pointwise(g: Callable[..., Any], *functions: Any) -> Pointwise:
    """The function x ↦ g(f₁(x), f₂(x), …), evaluated only when a space needs it at its quadrature points.

    For example, ``space.load(pointwise(lambda y: y**3, y))`` is the nonlinear term y³.
    """
    require_callable("the first argument of pointwise", g)
    if not functions:
        raise TypeError("pointwise(g, *functions) needs at least one function for g to act on")
    for f in functions:
        require_function("each function in pointwise", f)
    return Pointwise(g, functions)


def is_number(f: Any) -> bool:
    return isinstance(f, numbers.Real) or (isinstance(f, np.ndarray) and f.ndim == 0 and f.dtype.kind in "fiu")


def require_function(name: str, f: Any) -> None:
    if isinstance(f, Vector) and not hasattr(f.space, "mesh"):
        raise TypeError(f"{name} is a vector of {f.space!r}, which has no mesh, so it is not a function")
    if isinstance(f, Mapping):
        for region, part in f.items():
            require_function(f"{name} in {region!r}", part)
    elif not (is_number(f) or isinstance(f, Pointwise | OnCells | OfSites) or callable(f)):
        raise TypeError(
            f"{name} must be a number, a vector on the mesh, a callable of points, pointwise(...) or a "
            f"dict of those by region, not {describe(f)}. For an array of coefficients, use space.vector(...)."
        )


def vectors_in(f: Any) -> Iterator[Vector]:
    if isinstance(f, Vector):
        yield f
    for part in _parts_of(f):
        yield from vectors_in(part)


def depends_on_cells(f: Any) -> bool:
    """Whether it may have two values at a point where regions meet."""
    return isinstance(f, Mapping | OnCells) or any(map(depends_on_cells, _parts_of(f)))


def _parts_of(f: Any) -> tuple[Any, ...]:
    if isinstance(f, Mapping):
        return tuple(f.values())
    return f.functions if isinstance(f, Pointwise) else (f.function,) if isinstance(f, OnCells) else ()


@dataclass
class Sites:
    """Points in some cells, by reference coordinates: shape (q, dim) if shared, else (cells, q, dim)."""

    mesh: Mesh
    cells: Any
    reference: Array

    @cached_property
    def shape(self) -> tuple[int, int]:
        return len(self.mesh._measures[self.cells]), self.reference.shape[-2]

    def among(self, chosen: Array) -> Sites:
        """Those in some of the cells, given by their places in `cells`."""
        cells = np.arange(*self.cells.indices(self.mesh.num_cells)) if isinstance(self.cells, slice) else self.cells
        return Sites(
            self.mesh, np.asarray(cells)[chosen], self.reference[chosen] if self.reference.ndim == 3 else self.reference
        )

    def by_region(self, functions: Mapping[Any, Any]) -> Iterator[tuple[Array, Any]]:
        """For each region that has some of the cells, their places and its function. A facet goes with its cell."""
        whole = getattr(self.mesh, "whole", self.mesh)
        cells = self.cells if whole is self.mesh else self.mesh._owners[self.cells]  # type: ignore[attr-defined]
        labels, listed = region_labels(whole, tuple(functions))[cells], list(functions.values())
        return ((np.flatnonzero(labels == label), listed[label]) for label in np.unique(labels))

    @cached_property
    def points(self) -> Array:
        """Shape (dim, cells·q)."""
        corners = self.mesh._axes.take(self.mesh.sorted_cells[self.cells], axis=1)
        weights = barycentric(self.reference)
        points = corners @ weights.T if weights.ndim == 2 else (weights @ corners.transpose(1, 2, 0)).transpose(2, 0, 1)
        return points.reshape(len(corners), -1)


def evaluate(f: Any, sites: Sites) -> Array:
    """The values of f, in shape (cells, q)."""
    if is_number(f):
        return np.broadcast_to(float(f), sites.shape)
    if isinstance(f, OfSites):
        return f.values(sites)
    if isinstance(f, Mapping | OnCells):
        values = np.zeros(sites.shape)
        parts = sites.by_region(f) if isinstance(f, Mapping) else [(np.flatnonzero(f.inside[sites.cells]), f.function)]
        for chosen, part in parts:
            if len(chosen):
                values[chosen] = evaluate(part, sites.among(chosen))
        return values
    if isinstance(f, Pointwise):
        arguments = [evaluate(part, sites).reshape(-1) for part in f.functions]
        return call_on_values(f.g, arguments).reshape(sites.shape)
    if (transcript := transcript_of(sites.mesh)) and not (isinstance(f, Vector) and f.space.mesh == sites.mesh):
        transcript.data[id(f)] = f
    if not isinstance(f, Vector):
        return call_on_points(f, sites.points).reshape(sites.shape)
    return vector_values(f, *sites_in(f.space.mesh, sites)).reshape(sites.shape)


def sites_in(mesh: Mesh, sites: Sites) -> tuple[Any, Array]:
    """The same points, by the cells and reference coordinates of another mesh."""
    if mesh == sites.mesh:
        return sites.cells, sites.reference
    if descends_from(sites.mesh, mesh):
        cells, corners = corners_in_ancestor(sites.mesh, mesh, sites.cells)
        return cells, corners[:, :1] + sites.reference @ (corners[:, 1:] - corners[:, :1])
    if mesh == getattr(sites.mesh, "whole", None):
        return sites.mesh.in_owners(sites.cells, sites.reference)  # type: ignore[attr-defined]
    if mesh.points.shape[1] != sites.mesh.points.shape[1] or mesh.dim < sites.mesh.dim:
        raise ValueError(f"a function on {mesh!r} has no values on {sites.mesh!r}")
    cells, reference = locate(mesh, sites.points.T, FOREIGN_REACH if mesh.points.shape[1] > 1 else 1e-6)
    return cells, reference[:, None]


def vector_values(x: Vector, cells: Any, reference: Array) -> Array:
    local, element = x.space.dof_map.gather(x.raw, cells), x.space.reference_element
    if element.degree == 0:
        return local.repeat(reference.shape[-2], axis=1)
    table = element.tabulate(reference)
    return local @ table.T if table.ndim == 2 else np.einsum("ck,cqk->cq", local, table)
