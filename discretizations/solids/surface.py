"""The nodes of a vector field on a part of the boundary, with their normals."""

from __future__ import annotations

import numpy as np

from hilbertvi.discretizations.assembly.functions import FieldLike, FunctionLike
from hilbertvi.discretizations.function_spaces.l2 import L2
from hilbertvi.discretizations.function_spaces.vector_fields import FieldSpace
from hilbertvi.discretizations.meshes.boundary import Boundary
from hilbertvi.discretizations.meshes.geometry import Geometry
from hilbertvi.discretizations.meshes.mesh import BoundaryPart
from hilbertvi.discretizations.operators.coupling import Embedding
from hilbertvi.spaces.validation import Array


def require_displacements(user: str, space: object) -> FieldSpace:
    if not (isinstance(space, FieldSpace) and space.scalar.continuous and space.components == space.mesh.dim > 1):
        raise TypeError(f"{user} needs displacements in 2D or 3D, such as H1(mesh, components=mesh.dim), not {space!r}")
    return space


class Surface:
    """`traces` are the scalar functions on the part. `live` marks their nodes that are not clamped.

    `unknowns` and `normals` have shape (components, live nodes).
    """

    def __init__(self, space: FieldSpace, part: BoundaryPart) -> None:
        self._space, facets = space, Boundary(space.mesh, part)
        self.traces = L2(facets, space.degree, continuous=True)
        trace = Embedding(space.scalar, self.traces).stored_matrix
        self.live = trace @ np.ones(space.scalar.dim) > 0.5
        nodes = np.rint(trace @ np.arange(space.scalar.dim)).astype(int)[self.live]
        self.unknowns = space.scalar.dim * np.arange(space.components)[:, None] + nodes
        self.measures = self.traces.nodal_measure()[self.live]
        # The mean by area, for which a tangential field has no flux through a polygon that stands for a curve.
        geometry = Geometry(facets, slice(None), self.traces.reference_element.nodes)
        weighted = (np.broadcast_to(axis.T, geometry.shape) for axis in geometry.normals * geometry.density)
        summed = [self.traces.dof_map.add_up(axis) for axis in weighted]
        self.normals = unit("the normal of the boundary", np.array(summed)[:, self.live])

    def at_nodes(self, name: str, f: FunctionLike) -> Array:
        return np.asarray(self.traces.nodal_values(name, f)[self.live])

    def directions(self, given: FieldLike | None) -> Array:
        """Unit vectors along a user's list of functions, or else the normals."""
        if given is None:
            return self.normals
        parts = self._space.split_function("direction", given)
        return unit("direction", np.array([self.at_nodes("direction", f) for f in parts]))


def unit(name: str, vectors: Array) -> Array:
    lengths = np.linalg.norm(vectors, axis=0)
    if not (np.isfinite(lengths) & (lengths > 0)).all():
        raise ValueError(f"{name} is zero or not finite at a node; give a direction that is neither")
    return np.asarray(vectors / lengths)
