"""What is proved of a coefficient on each cell."""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np

from hilbertvi.discretizations.assembly.evaluation import evaluate
from hilbertvi.discretizations.bounds.polynomials import largest_sizes, product
from hilbertvi.discretizations.bounds.resolution import Projection, Resolution, lower_bounds
from hilbertvi.discretizations.elements.reference import Lagrange
from hilbertvi.discretizations.expressions.expression import ZERO, Expression
from hilbertvi.discretizations.expressions.vocabulary import call
from hilbertvi.discretizations.meshes.geometry import Geometry
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.spaces.validation import Array

ExpressionMatrix = list[list[Expression]]


def is_constant_on_cells(f: Expression) -> bool:
    return f.kinds <= {"region"}


def on_each_cell(f: Expression, mesh: Mesh) -> Array:
    """The values of a function that is constant on cells."""
    return np.array(evaluate(f, Geometry(mesh, slice(None), Lagrange(mesh.dim, 0).nodes))[:, 0])


def least_on_cells(f: Expression, mesh: Mesh) -> Array:
    return on_each_cell(f, mesh) if is_constant_on_cells(f) else lower_bounds(f, mesh)


def projected(f: Expression, mesh: Mesh, degree: int, tolerance: float = 1.0) -> Projection:
    """One that is constant on cells keeps the degree zero."""
    if is_constant_on_cells(f) or not mesh.dim:
        return Projection(on_each_cell(f, mesh)[:, None], *np.zeros((4, mesh.num_cells)))
    return Resolution(f, mesh, max(degree + 2, 3), tolerance).projection(degree)


class Product(NamedTuple):
    """As a `Projection`, but with the norms of what is left in place of their squares."""

    nodal: Array
    norms: Array
    moment_errors: Array


def times_polynomial(f: Projection, mesh: Mesh, nodal: Array, degree: int) -> Product:
    """f times a polynomial, projected onto this degree. f must have been projected onto the polynomial's at least."""
    fit, left = product(mesh.dim, f.nodal, nodal, degree)
    sizes = largest_sizes(mesh.dim, nodal) if f.squares.any() or f.moment_errors.any() else 0.0
    return Product(fit, np.sqrt(left * mesh._measures) + sizes * np.sqrt(f.squares), sizes * f.moment_errors)


def scalar_of(matrix: ExpressionMatrix) -> Expression | None:
    """If the matrix is a multiple of the identity."""
    places = itertools.product(range(len(matrix)), repeat=2)
    return matrix[0][0] if all(matrix[i][j] is (matrix[0][0] if i == j else ZERO) for i, j in places) else None


def matrices_below(matrix: ExpressionMatrix, mesh: Mesh) -> Array:
    """For each cell a matrix, or a number for that multiple of the identity, that the symmetric one exceeds there."""
    if (scalar := scalar_of(matrix)) is not None:
        return least_on_cells(scalar, mesh)
    if all(is_constant_on_cells(entry) for row in matrix for entry in row):
        return np.moveaxis(np.array([[on_each_cell(entry, mesh) for entry in row] for row in matrix]), -1, 0)
    if len(matrix) == 2:
        (a, b), (_, c) = matrix
        return lower_bounds((a + c) / 2 - call(np.hypot, (a - c) / 2, b), mesh)
    # By Gershgorin's discs.
    discs = (2 * row[i] - sum(call(np.absolute, entry) for entry in row) for i, row in enumerate(matrix))
    return functools.reduce(np.minimum, (least_on_cells(disc, mesh) for disc in discs))


def as_matrices(values: Array, dim: int) -> Array:
    return values if values.ndim > 1 else values[:, None, None] * np.eye(dim)
