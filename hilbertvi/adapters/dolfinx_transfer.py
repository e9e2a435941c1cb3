"""Values of a DOLFINx function at the nodes of a space on another mesh, however the two are split among ranks."""

from __future__ import annotations

from typing import Any

import numpy as np

from hilbertvi.discretizations.meshes.geometry import FOREIGN_REACH
from hilbertvi.discretizations.meshes.location import ROUNDING, nearest_cells
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.spaces.validation import Array


def cell_nodes(mesh: Any) -> Array:
    """The geometry's nodes in each cell. From DOLFINx 0.11 there is a table for each type of cell."""
    geometry = mesh.geometry
    return np.asarray(geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap)


def has_flat_simplices(mesh: Any) -> bool:
    return bool(cell_nodes(mesh).shape[1] == mesh.topology.dim + 1 == mesh.geometry.dim + 1)


def values_at(function: Any, points: Array) -> Array:
    """At this rank's points, in shape (points, components)."""
    mesh = function.function_space.mesh
    cells = cell_nodes(mesh)[: mesh.topology.index_map(mesh.topology.dim).size_local]
    own = Mesh.as_stored(mesh.geometry.x[:, : mesh.geometry.dim], cells, None, None) if len(cells) else None
    # Proving that a point is not on a rank is slow, so only those that a quick search finds nowhere get a full one.
    values, outside = _from_all_ranks(function, own, points, np.inf)
    lost = np.flatnonzero(outside > ROUNDING)
    if mesh.comm.allreduce(len(lost)):
        values[lost], outside[lost] = _from_all_ranks(function, own, points[lost], ROUNDING)
    if mesh.comm.allreduce(int((outside > FOREIGN_REACH).sum())):
        raise ValueError("some nodes of this space lie outside the mesh of the vector; transfer needs the same domain")
    return values


def _from_all_ranks(function: Any, own: Mesh | None, points: Array, reach: float) -> tuple[Array, Array]:
    """Each point goes to the ranks whose cells might hold it, and takes the best of their answers."""
    comm, dim = function.function_space.mesh.comm, function.function_space.mesh.geometry.dim
    box = np.inf, -np.inf
    if own is not None:
        margin = FOREIGN_REACH * np.abs(own.points[own.cells[:, 1:]] - own.points[own.cells[:, :1]]).max()
        box = own.points.min(axis=0) - margin, own.points.max(axis=0) + margin
    inside = (((low <= points[:, :dim]) & (points[:, :dim] <= high)).all(axis=1) for low, high in comm.allgather(box))
    asked = [np.flatnonzero(mask) for mask in inside]
    answers = [_evaluated(function, own, part, reach) for part in comm.alltoall([points[index] for index in asked])]
    values = np.zeros((len(points), function.function_space.dofmap.bs))
    outside = np.full(len(points), np.inf)
    for index, (found, overshoot) in zip(asked, comm.alltoall(answers), strict=True):
        better = overshoot < outside[index]
        values[index[better]], outside[index[better]] = found[better], overshoot[better]
    return values, outside


def _evaluated(function: Any, own: Mesh | None, points: Array, reach: float) -> tuple[Array, Array]:
    """The values in the nearest cells, and how far outside those the points lie."""
    values = np.zeros((len(points), function.function_space.dofmap.bs))
    if own is None or not len(points):
        return values, np.full(len(points), np.inf)
    cells, _, overshoot = nearest_cells(own, points[:, : own.dim], reach)
    if (near := overshoot <= FOREIGN_REACH).any():
        values[near] = function.eval(points[near], cells[near].astype(np.int32)).reshape(-1, values.shape[1])
    return values, overshoot
