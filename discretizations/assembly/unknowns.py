"""The scalar functions that stand in a form for an unknown of any space."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hilbertvi.discretizations.function_spaces.mesh_space import MeshSpace, constants_on
from hilbertvi.discretizations.meshes.ancestry import descends_from
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.operators.coupling import values_at_nodes
from hilbertvi.spaces.array_space import Euclidean
from hilbertvi.spaces.product import ProductSpace
from hilbertvi.spaces.space import Space
from hilbertvi.spaces.validation import Array, Matrix

MAX_NUMBERS = 100  # each is a symbol of its own in the form


class Unknown:
    """`spaces` lie on the mesh or its boundary. A number is a constant function, and a coarser function is embedded."""

    def __init__(self, name: str, space: Space, mesh: Mesh) -> None:
        pairs = _scalars(name, space, mesh)
        self.spaces, self.unpacks = [own for own, _ in pairs], not isinstance(space, MeshSpace)
        self._embedding = None
        if any(matrix is not None for _, matrix in pairs):
            blocks = [sp.eye_array(own.dim) if matrix is None else matrix for own, matrix in pairs]
            self._embedding = sp.block_diag(blocks, format="csr")

    def functions(self, coefficients: Array) -> list[Array]:
        values = coefficients if self._embedding is None else self._embedding @ coefficients
        return np.split(values, np.cumsum([own.dim for own in self.spaces])[:-1])

    def pulled_back(self, derivative: Matrix) -> Matrix:
        """A derivative in the functions, along its last axis, as one in the unknown."""
        return derivative if self._embedding is None else derivative @ self._embedding


def _scalars(name: str, space: Space, mesh: Mesh) -> list[tuple[MeshSpace, Matrix]]:
    if isinstance(space, ProductSpace):
        return [pair for factor in space.spaces for pair in _scalars(name, factor, mesh)]
    if isinstance(space, Euclidean):
        if space.dim > MAX_NUMBERS:
            raise ValueError(f"{name} may hold at most {MAX_NUMBERS} numbers; for a field use L2(mesh)")
        return [(constants_on(mesh), None)] * space.dim
    if not isinstance(space, MeshSpace):
        raise TypeError(
            f"{name} must lie in a space on the mesh, in Euclidean(n) or in a product of those, not {space!r}"
        )
    if getattr(space.mesh, "whole", space.mesh) == mesh:
        return [(space, None)]
    if space.has_own_rule or not descends_from(mesh, space.mesh):
        raise ValueError(f"{name} must lie on the state's mesh, on its boundary, or on a mesh that it refines")
    finer = MeshSpace(mesh, space.reference_element, space.continuous)
    return [(finer, values_at_nodes(space, finer))]
