"""Values of a DOLFINx function at the nodes of a space on another mesh, however the two are split among ranks."""

from __future__ import annotations

from typing import Any

import numpy as np

from hilbertvi.discretizations.forms.functions import FOREIGN_REACH
from hilbertvi.discretizations.meshes.location import nearest_cells
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.spaces.validation import Array


def has_flat_simplices(mesh: Any) -> bool:
    return bool(mesh.geometry.dofmap.shape[1] == mesh.topology.dim + 1 == mesh.geometry.dim + 1)


def values_at(function: Any, points: Array) -> Array:
    """At this rank's points, in shape (points, components). Each goes to the ranks whose cells might hold it."""
    mesh, dim = function.function_space.mesh, function.function_space.mesh.geometry.dim
    cells = mesh.geometry.dofmap[: mesh.topology.index_map(dim).size_local]
    vertices = mesh.geometry.x[:, :dim]
    reach = FOREIGN_REACH * np.ptp(vertices[cells], axis=1).max(initial=0)
    boxes = mesh.comm.allgather(
        (vertices.min(axis=0, initial=np.inf) - reach, vertices.max(axis=0, initial=-np.inf) + reach)
    )
    asked = [np.flatnonzero(((low <= points[:, :dim]) & (points[:, :dim] <= high)).all(axis=1)) for low, high in boxes]
    own = Mesh.as_stored(vertices, cells, None, None) if len(cells) else None
    answers = [_evaluated(function, own, part) for part in mesh.comm.alltoall([points[index] for index in asked])]
    values, outside = np.zeros((len(points), function.function_space.dofmap.bs)), np.full(len(points), np.inf)
    for index, (found, overshoot) in zip(asked, mesh.comm.alltoall(answers), strict=True):
        better = overshoot < outside[index]
        values[index[better]], outside[index[better]] = found[better].reshape(-1, values.shape[1]), overshoot[better]
    if mesh.comm.allreduce(int((outside > FOREIGN_REACH).sum())):
        raise ValueError("some nodes of this space lie outside the mesh of the vector; transfer needs the same domain")
    return values


def _evaluated(function: Any, own: Mesh | None, points: Array) -> tuple[Array, Array]:
    """The values in the nearest cells, and how far outside those the points lie."""
    if own is None or not len(points):
        return np.zeros(len(points)), np.full(len(points), np.inf)
    cells, _, overshoot = nearest_cells(own, points[:, : own.dim])
    return function.eval(points, cells.astype(np.int32)).reshape(len(points), -1), overshoot
