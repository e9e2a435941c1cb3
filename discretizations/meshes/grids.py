"""Meshes of intervals, rectangles and boxes."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hilbertvi.discretizations.meshes.limits import require_cell_count
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.meshes.origin import Axis
from hilbertvi.discretizations.meshes.topology import unique_rows
from hilbertvi.spaces.validation import Array, real_array, require_integer, require_positive

SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))


def interval_mesh(cells: int, bounds: tuple[float, float] = (0, 1), grading: float = 1) -> Mesh:
    """An interval with nodes at the fractions (i/cells)^grading of its length."""
    return _grid(1, [cells], [bounds], [grading])


def rectangle_mesh(
    cells: int | Sequence[int] | Array,
    bounds: Sequence[Sequence[float]] | Array = ((0, 1), (0, 1)),
    grading: float | Sequence[float] | Array = 1,
) -> Mesh:
    """Rectangles halved by parallel diagonals, with sides ``left``, ``right`` (x), ``bottom`` and ``top`` (y).

    `cells` and `grading` are one number, or one for each direction.
    """
    return _grid(2, cells, bounds, grading)


def box_mesh(
    cells: int | Sequence[int] | Array,
    bounds: Sequence[Sequence[float]] | Array = ((0, 1), (0, 1), (0, 1)),
    grading: float | Sequence[float] | Array = 1,
) -> Mesh:
    """Like `rectangle_mesh`, with six tetrahedra in each brick, and the sides ``front`` and ``back`` (z)."""
    return _grid(3, cells, bounds, grading)


def _grid(
    dim: int,
    cells: int | Sequence[int] | Array,
    bounds: Sequence[Sequence[float]] | Array,
    grading: float | Sequence[float] | Array,
) -> Mesh:
    counts = [require_integer("the number of cells", n, 1) for n in _for_each_axis("cells", cells, dim)]
    require_cell_count(math.prod(counts) * math.factorial(dim))
    if np.shape(bounds) != (dim, 2):
        raise ValueError(f"bounds must be a pair (start, end) for each of the {dim} directions, not {bounds}")
    gradings = _for_each_axis("grading", grading, dim)
    axes = [_axis(*arguments) for arguments in zip(counts, bounds, gradings, strict=True)]
    if dim == 1:
        return Mesh._of_line(axes[0], is_uniform=gradings[0] == 1)
    # x runs fastest.
    points = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, dim)
    number = np.arange(len(points)).reshape([n + 1 for n in counts[::-1]])
    sides = {SIDES[k][end]: _simplices(np.moveaxis(number, dim - 1 - k, 0)[-end]) for k in range(dim) for end in (0, 1)}
    uniform = all(g == 1 for g in gradings)
    lattice = [Axis(n, (axis[-1] - axis[0]) / n) for n, axis in zip(counts, axes, strict=True)] if uniform else []
    exterior = np.vstack([unique_rows(np.sort(side.reshape(-1, dim), axis=1)) for side in sides.values()])
    return Mesh._generated(points, _simplices(number), sides, exterior=exterior, lattice=tuple(lattice[::-1]))


def _simplices(number: Array) -> Array:
    """Kuhn's simplices: each is a path along the edges of a brick, from its least corner to its greatest."""
    strides = [int(number[tuple(step)] - number.flat[0]) for step in np.eye(number.ndim, dtype=int)]
    paths = np.array([np.cumsum([0, *order]) for order in itertools.permutations(strides)])
    return (number[(slice(-1),) * number.ndim].reshape(-1, 1) + paths.ravel()).reshape(-1, number.ndim + 1)


def _for_each_axis(name: str, value: object, dim: int) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple | np.ndarray) else [value] * dim
    if len(values) != dim:
        raise ValueError(f"{name} must be one number, or one for each of the {dim} directions, not {value}")
    return values


def _axis(cells: int, bounds: Sequence[float] | Array, grading: float) -> Array:
    ends = real_array("bounds", bounds)
    if not np.isfinite(ends).all() or ends[0] >= ends[1]:
        raise ValueError(f"bounds must be two finite numbers (start, end) with start < end, not {bounds}")
    nodes = np.arange(cells + 1.0)  # in place from here, since fresh memory costs more than the arithmetic
    nodes /= cells
    nodes **= require_positive("grading", grading)
    nodes *= ends[1] - ends[0]
    nodes += ends[0]
    nodes[-1] = ends[1]
    return nodes
