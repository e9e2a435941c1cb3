"""Meshes of intervals, rectangles and boxes."""

from typing import Any

import numpy as np

from hilbertvi.discretizations.limits import require_cell_count
from hilbertvi.discretizations.mesh import Mesh
from hilbertvi.spaces.validation import Array, real_array, require_integer, require_positive


def interval_mesh(cells: int, bounds: tuple[float, float] = (0, 1), grading: float = 1) -> Mesh:
    """An interval with nodes at the fractions (i/cells)^grading of its length."""
    require_cell_count(require_integer("the number of cells", cells, 1))
    index = np.arange(cells)
    return Mesh(_axis(cells, bounds, grading), np.column_stack([index, index + 1]))


def _axis(cells: int, bounds: Any, grading: float) -> Array:
    ends = real_array("bounds", bounds)
    if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] >= ends[1]:
        raise ValueError(f"bounds must be two finite numbers (start, end) with start < end, not {bounds}")
    nodes = ends[0] + (ends[1] - ends[0]) * (np.arange(cells + 1) / cells) ** require_positive("grading", grading)
    nodes[-1] = ends[1]
    return nodes
