"""The affine maps of many simplices at once, given by the matrices of their edges."""

import functools
import math
from typing import Any

import numpy as np

from hilbertvi.discretizations.meshes.topology import CellIndex, local_edges
from hilbertvi.spaces.validation import Array


def determinants(edges: Array) -> Array:
    if edges.shape[1] == 1:
        return edges[:, 0, 0]
    if edges.shape[1] == 2:
        return edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]
    return np.einsum("ci,ci->c", edges[:, 0], np.cross(edges[:, 1], edges[:, 2]))


def simplex_measures(edges: Array) -> Array:
    """The length, area or volume of each simplex. They may lie in a space of a higher dimension."""
    dim = edges.shape[1]
    volumes = np.abs(determinants(edges)) if dim == edges.shape[2] else np.sqrt(np.linalg.det(edges @ edges.mT))
    return volumes / math.factorial(dim)


def inverse_jacobians(edges: Array) -> Array:
    """The inverses of the edge matrices: entry [c, i, j] is ∂ξⱼ/∂xᵢ. The cells are last in memory."""
    dim, columns = edges.shape[1], edges.T  # [i, j] is ∂xᵢ/∂ξⱼ
    if dim == 1:
        return 1 / edges
    if dim == 2:
        cofactors = columns[::-1, ::-1] * np.array([[1.0, -1], [-1, 1]])[:, :, None]
    else:
        minor = lambda i, j: (
            columns[i - 2, j - 2] * columns[i - 1, j - 1] - columns[i - 2, j - 1] * columns[i - 1, j - 2]
        )
        cofactors = np.array([[minor(i, j) for j in range(3)] for i in range(3)])
    return (cofactors / (cofactors[0] * columns[0]).sum(axis=0)).transpose(2, 0, 1)


def diameters(mesh: Any, cells: CellIndex = slice(None)) -> Array:
    corners = mesh._axes.take(mesh.cells[cells].T, axis=1)
    squares = [((corners[:, i] - corners[:, j]) ** 2).sum(axis=0) for i, j in local_edges(mesh.dim)]
    return np.sqrt(functools.reduce(np.maximum, squares))
