"""The facets that a predicate of points selects."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from hilbertvi.discretizations.forms.calling import call_on_points
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.meshes.topology import local_entities
from hilbertvi.spaces.validation import Array

ASIDE = 0.05  # of the way to a cell's centre. A predicate that still holds there describes a band, not a surface.
PLANE_DIGITS = 6


def matching_facets(mesh: Mesh, predicate: Callable[..., Any]) -> Array:
    """Those of the boundary at whose vertices it holds, and those of any interior surface that it traces."""
    holds = lambda points: call_on_points(predicate, points.reshape(-1, mesh.dim).T.copy()).astype(bool)
    outer = mesh._exterior
    chosen = outer[holds(mesh.points[outer]).reshape(outer.shape).all(axis=1)]
    inner = _interior_surface(mesh, holds)
    if len(inner) and len(chosen) and mesh.dim > 1:
        # As the line x = 0 does in an L-shaped domain, where the edge alone is meant.
        continues = np.isin(_plane_keys(mesh, inner), _plane_keys(mesh, chosen))
        if continues.any():
            warnings.warn(
                f"the predicate also holds on {continues.sum()} interior facets that continue a side of the "
                "domain. They are left out. Narrow the predicate, or name them as a boundary of the Mesh.",
                stacklevel=4,
            )
        inner = inner[~continues]
    if not len(chosen) + len(inner):
        raise ValueError("the predicate holds on no boundary facet. Compare with np.isclose, not with ==.")
    return np.vstack([chosen, inner])


def _interior_surface(mesh: Mesh, holds: Callable[[Array], Array]) -> Array:
    """Facets on which the predicate holds, and next to which it fails on both sides."""
    none = np.zeros((0, mesh.dim), np.int64)
    try:
        with np.errstate(all="ignore"):
            at_points = holds(mesh.points)
    except (ArithmeticError, ValueError, LookupError):  # it is defined on the boundary alone
        return none
    cells = mesh.sorted_cells[sum(at_points[column].astype(np.int8) for column in mesh.cells.T) >= mesh.dim]
    centres = mesh.points[cells].mean(axis=1)
    outside = ~holds(centres) if len(cells) else np.zeros(0, bool)
    facets = cells[outside][:, local_entities(mesh.dim, mesh.dim - 1)]
    owners, sides = np.nonzero(at_points[facets].all(axis=2))
    if not len(owners):
        return none
    facets, centres = facets[owners, sides], centres[outside][owners]
    middles = mesh.points[facets].mean(axis=1)
    traced = holds(middles) & ~holds(middles + ASIDE * (centres - middles))
    distinct, sides = np.unique(facets[traced], axis=0, return_counts=True)
    return distinct[sides == 2]


def _plane_keys(mesh: Mesh, facets: Array) -> Array:
    """Equal for facets in one plane."""
    corners = (mesh.points[facets] - mesh.points.min(axis=0)) / np.ptp(mesh.points, axis=0).max()
    edges = corners[:, 1:] - corners[:, :1]
    normals = edges[:, 0, ::-1] * [1, -1] if mesh.dim == 2 else np.cross(edges[:, 0], edges[:, 1])
    generic = np.sqrt([2.0, 3.0, 5.0])[: mesh.dim]
    normals /= (np.linalg.norm(normals, axis=1) * np.sign(normals @ generic))[:, None]
    return np.round(normals @ generic + np.pi * (normals * corners[:, 0]).sum(axis=1), PLANE_DIGITS)
