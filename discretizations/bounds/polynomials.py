"""Polynomials on cells, each given by a row of its values at the Lagrange nodes.

The rows are short, so results have the cells last in memory, and arithmetic runs along them.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from hilbertvi.discretizations.assembly.functions import Piecewise
from hilbertvi.discretizations.elements.reference import Lagrange, bernstein_matrix, quadrature_rule, reference_mass
from hilbertvi.discretizations.expressions.expression import Expression
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array


def element_of(dim: int, nodal: Array) -> Lagrange:
    return Lagrange(dim, next(p for p in range(nodal.shape[-1]) if math.comb(p + dim, dim) == nodal.shape[-1]))


def nodal_of(x: Vector) -> Array:
    space, local = x.space, x.space.dof_map.gather(x.raw)
    element = Lagrange(space.mesh.dim, space.degree)
    return local if space.reference_element == element else local @ space.reference_element.tabulate(element.nodes).T


def as_function(mesh: Mesh, nodal: Array) -> Expression:
    return Piecewise.on_cells(mesh, nodal, element_of(mesh.dim, nodal).degree).expression


def times(rows: Array, matrix: Array) -> Array:
    """The product rows @ matrix."""
    return (matrix.T @ rows.T).T if rows.ndim == 2 else np.moveaxis(matrix.T @ np.moveaxis(rows, 0, -1), -1, 0)


def mapped(nodal: Array, matrix: Array) -> Array:
    """By a matrix that keeps constants, so that they stay exact."""
    values = times(nodal - nodal[..., :1], matrix.T)
    values += nodal[..., :1]
    return values


def elevated(dim: int, nodal: Array, degree: int) -> Array:
    own = element_of(dim, nodal)
    return nodal if own.degree == degree else mapped(nodal, own.tabulate(Lagrange(dim, degree).nodes))


def bernstein(dim: int, nodal: Array) -> Array:
    """The polynomial lies between the least and the largest of these coefficients."""
    own = element_of(dim, nodal)
    return nodal if own.degree <= 1 else mapped(nodal, bernstein_matrix(own))


def largest_sizes(dim: int, nodal: Array) -> Array:
    return np.abs(bernstein(dim, nodal)).max(axis=-1)


def mean_squares(dim: int, nodal: Array) -> Array:
    own = element_of(dim, nodal)
    return np.einsum("...k,...k->...", times(nodal, reference_mass(own, own)), nodal).clip(0)


def gradients(inverses: Array, nodal: Array) -> Array:
    """The nodal values of the gradients, which have one degree less, in shape (cells, directions, nodes).

    `inverses` are those of the cells' Jacobians.
    """
    own = element_of(inverses.shape[1], nodal)
    slopes = own.gradients(Lagrange(own.dim, own.degree - 1).nodes) @ (nodal - nodal[:, :1]).T
    return np.einsum("ijc,jnc->inc", inverses.transpose(1, 2, 0), slopes).transpose(2, 0, 1)


@functools.cache
def values_table(element: Lagrange, rule_degree: int) -> Array:
    """From nodal values to those at the points of a rule."""
    return element.tabulate(quadrature_rule(element.dim, rule_degree)[0])


@functools.cache
def projection_from_points(dim: int, degree: int, rule_degree: int) -> Array:
    """From values at the points of a rule to the nodal values of their projection."""
    element, (points, weights) = Lagrange(dim, degree), quadrature_rule(dim, rule_degree)
    return np.linalg.solve(reference_mass(element, element), element.tabulate(points).T * weights)


def product(dim: int, a: Array, b: Array, degree: int) -> tuple[Array, Array]:
    """The projection of a·b, and the mean square of what it leaves."""
    first, second = element_of(dim, a), element_of(dim, b)
    if first.degree == 0 and second.degree == degree:
        return a * b, np.zeros(len(b))
    # The product is a polynomial, which its values at the nodes of its own degree give exactly.
    whole, element = Lagrange(dim, max(first.degree + second.degree, degree)), Lagrange(dim, degree)
    values = elevated(dim, a, whole.degree) * elevated(dim, b, whole.degree)
    nodal = mapped(values, np.linalg.solve(reference_mass(element, element), reference_mass(element, whole)))
    return nodal, mean_squares(dim, values - elevated(dim, nodal, whole.degree))
