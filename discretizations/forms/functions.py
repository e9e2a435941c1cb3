"""Everything that can stand for a function on a mesh, and how to evaluate it."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hilbertvi.discretizations.meshes.location import locate
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, describe, require_callable

# Two meshes of a curved domain differ by a fraction of a cell.
FOREIGN_REACH = 0.5
ABOUT_POINTS = "It receives points x of shape (dim, n): write x[0] and x[1] for the coordinates."


class Coordinate(float):
    """A point in 1D: a float that can also be read as ``x[0]``."""

    def __getitem__(self, index: int) -> float:
        return (float(self),)[index]


@dataclass(frozen=True)
class Pointwise:
    g: Callable[..., Any]
    functions: tuple[Any, ...]


@dataclass(frozen=True)
class OfSites:
    """A function that needs to know the cells of its points."""

    values: Callable[[Sites], Array]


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
    if not (is_number(f) or isinstance(f, Pointwise) or callable(f)):
        raise TypeError(
            f"{name} must be a number, a vector on the mesh, a callable of points or pointwise(...), not "
            f"{describe(f)}. For an array of coefficients, use space.vector(...)."
        )


def vectors_in(f: Any) -> Iterator[Vector]:
    if isinstance(f, Vector):
        yield f
    elif isinstance(f, Pointwise):
        for part in f.functions:
            yield from vectors_in(part)


@dataclass
class Sites:
    """Points in some cells, by reference coordinates: shape (q, dim) if shared, else (cells, q, dim)."""

    mesh: Mesh
    cells: Any
    reference: Array

    @cached_property
    def shape(self) -> tuple[int, int]:
        return len(self.mesh._measures[self.cells]), self.reference.shape[-2]

    @cached_property
    def points(self) -> Array:
        """Shape (dim, cells·q)."""
        corners = self.mesh._axes.take(self.mesh.sorted_cells[self.cells], axis=1)
        weights = np.concatenate([1 - self.reference.sum(axis=-1, keepdims=True), self.reference], axis=-1)
        points = corners @ weights.T if weights.ndim == 2 else np.einsum("icv,cqv->icq", corners, weights)
        return points.reshape(len(corners), -1)


def evaluate(f: Any, sites: Sites) -> Array:
    """The values of f, in shape (cells, q)."""
    if is_number(f):
        return np.broadcast_to(float(f), sites.shape)
    if isinstance(f, OfSites):
        return f.values(sites)
    if isinstance(f, Pointwise):
        arguments = [evaluate(part, sites).reshape(-1) for part in f.functions]
        return call_on_values(f.g, arguments).reshape(sites.shape)
    if not isinstance(f, Vector):
        return call_on_points(f, sites.points.copy()).reshape(sites.shape)
    return vector_values(f, *sites_in(f.space.mesh, sites)).reshape(sites.shape)


def sites_in(mesh: Mesh, sites: Sites) -> tuple[Any, Array]:
    """The same points, by the cells and reference coordinates of another mesh."""
    if mesh == sites.mesh:
        return sites.cells, sites.reference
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


def call_on_points(f: Callable[..., Any], *points: Array) -> Array:
    """f at points of shape (dim, n): all at once if it can, and otherwise one by one."""
    dim, count = points[0].shape
    if count == dim > 1:  # a square array would hide a function that works along the wrong axis
        return call_on_points(f, *(np.hstack([p, p[:, :1]]) for p in points))[:-1]
    if (values := _all_at_once(f, points, count)) is not None:
        return values
    if dim > 1:
        try:
            return _one_by_one(f, zip(*(np.array(p.T) for p in points), strict=True))
        except (TypeError, IndexError) as error:
            error.add_note(ABOUT_POINTS)
            raise
    try:
        return _one_by_one(f, zip(*(map(Coordinate, p[0]) for p in points), strict=True))
    except (TypeError, AttributeError) as error:
        try:
            return _one_by_one(f, zip(*(np.array(p.T) for p in points), strict=True))
        except (TypeError, DeprecationWarning):
            raise error from None


def call_on_values(g: Callable[..., Any], arguments: list[Array]) -> Array:
    for argument in arguments:  # they may be views of a vector's coefficients
        argument.flags.writeable = False
    values = _all_at_once(g, arguments, len(arguments[0]))
    return _one_by_one(g, zip(*(a.tolist() for a in arguments), strict=True)) if values is None else values


def _all_at_once(f: Callable[..., Any], arguments: Any, count: int) -> Array | None:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Conversion of an array with ndim > 0")
            values = np.asarray(f(*arguments))
    except Exception:  # the point-by-point attempt raises the function's own error, if it has one
        return None
    return _real(values).reshape(count) if values.shape in ((count,), (1, count)) else None


def _one_by_one(f: Callable[..., Any], arguments: Any) -> Array:
    results = [f(*point) for point in arguments]
    if any(np.size(value) != 1 for value in results if not isinstance(value, float)):
        raise ValueError(f"a function must return one number for each point. {ABOUT_POINTS}")
    return _real(np.array([v if isinstance(v, float) else np.asarray(v).item() for v in results]))


def _real(values: Array) -> Array:
    if values.dtype.kind not in "fiub":
        raise TypeError(f"a function must return real numbers, but returned {values.flat[0]!r}")
    return values.astype(float, copy=False)
