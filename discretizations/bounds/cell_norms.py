"""How the square of a vector's norm divides among the cells."""

from __future__ import annotations

from typing import Any

import numpy as np

from hilbertvi.discretizations.bounds.sampling import mean_squares, top_modes_matrix
from hilbertvi.discretizations.elements.dofs import chunks
from hilbertvi.discretizations.elements.reference import quadrature_rule
from hilbertvi.discretizations.forms.functions import is_number
from hilbertvi.discretizations.function_spaces.h1 import H1
from hilbertvi.discretizations.meshes.affine import reference_gradients
from hilbertvi.discretizations.meshes.boundary import Boundary
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array


def cell_squares(x: Vector) -> Array:
    """The integral of x² over each cell of its mesh."""
    space = x.space
    return mean_squares(space.dof_map.gather(x.raw), space.reference_element) * space.mesh._measures


def shares_of_norm(x: Vector) -> tuple[Mesh, Array]:
    """Numbers that sum to ‖x‖², and the mesh whose cells they belong to. A facet's share goes to its cell."""
    space, mesh, shares = x.space, x.space.mesh, cell_squares(x)
    if isinstance(space, H1):
        numbers = len(space.product_weights) == 2 and all(map(is_number, space.product_weights))
        stiffness, mass = space.product_weights if numbers else (1, 1)
        shares = mass * shares + stiffness * _gradient_squares(x)
    shares *= x.norm() ** 2 / (shares.sum() or 1.0)  # which allows for lumping, and for weights that vary
    if isinstance(mesh, Boundary):
        return mesh.whole, np.bincount(mesh._owners, shares, mesh.whole.num_cells)
    return mesh, shares


def shares_by_measure(mesh: Mesh) -> Array:
    return mesh._measures / mesh._measures.sum()


def top_modes(x: Any) -> Vector:
    """Of a discontinuous function, the part in the highest degrees on each cell."""
    space = x.space
    return space.wrap_raw((space.dof_map.gather(x.raw) @ top_modes_matrix(space.mesh.dim, space.degree)).ravel())


def _gradient_squares(x: Vector) -> Array:
    space, mesh = x.space, x.space.mesh
    points, weights = quadrature_rule(mesh.dim, 2 * space.degree - 2)
    table, squares = space.reference_element.gradients(points), np.empty(mesh.num_cells)
    for part in chunks(mesh.num_cells, len(weights)):
        slopes = np.einsum("ck,aqk->caq", space.dof_map.gather(x.raw, part), table)
        squares[part] = ((reference_gradients(mesh._frames(part)[1]) @ slopes) ** 2).sum(axis=1) @ weights
    return squares * mesh._measures
