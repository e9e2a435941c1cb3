"""The affine maps of many simplices at once, given by the matrices of their edges."""

import functools
from typing import Any

import numpy as np

from hilbertvi.discretizations.meshes.topology import local_edges
from hilbertvi.spaces.validation import Array


def determinants(edges: Array) -> Array:
    if edges.shape[1] == 1:
        return edges[:, 0, 0]
    if edges.shape[1] == 2:
        return edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]
    return np.einsum("ci,ci->c", edges[:, 0], np.cross(edges[:, 1], edges[:, 2]))


def reference_gradients(edges: Array) -> Array:
    """The inverses of the edge matrices: entry [c, i, j] is ∂ξⱼ/∂xᵢ."""
    dim = edges.shape[1]
    if dim == 1:
        return 1 / edges
    if dim == 2:
        adjugate = edges[:, ::-1, ::-1].transpose(0, 2, 1) * [[1, -1], [-1, 1]]
    else:
        adjugate = np.stack([np.cross(edges[:, j - 2], edges[:, j - 1]) for j in range(3)], axis=2)
    return adjugate / determinants(edges)[:, None, None]


def diameters(mesh: Any, cells: Any = slice(None)) -> Array:
    corners = mesh._axes[:, mesh.cells[cells].T]
    squares = [((corners[:, i] - corners[:, j]) ** 2).sum(axis=0) for i, j in local_edges(mesh.dim)]
    return np.sqrt(functools.reduce(np.maximum, squares))
