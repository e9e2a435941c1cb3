"""How far a function of higher degree passes bounds that it meets at its nodes."""

from __future__ import annotations

import numpy as np

from hilbertvi.discretizations.assembly.functions import ElementSpace
from hilbertvi.discretizations.elements.dofs import chunks
from hilbertvi.discretizations.meshes.topology import subdivision
from hilbertvi.spaces.validation import Array

PARTS_FOR_EACH_DEGREE = 2  # of an edge, for the points at which the function is sampled


def excess_over(space: ElementSpace, values: Array, upper: Array) -> float:
    """The largest excess over the interpolated bound, in the cells that are bounded at all their nodes."""
    bounded = np.isfinite(upper)
    if not bounded.any():
        return 0.0
    element, dofs, largest = space.reference_element, space.dof_map, 0.0
    table = element.tabulate(subdivision(space.mesh.dim, PARTS_FOR_EACH_DEGREE * element.degree)[0])
    finite = np.where(bounded, upper, 0)
    unbounded = (~bounded).astype(float)
    ones = np.ones(len(upper))
    for part in chunks(space.mesh.num_cells, len(table)):
        bound, is_unknown = dofs.gather(finite, part), dofs.gather(ones, part) > 0
        # Nodes that the space holds at zero have no bound of their own. They get the loosest of their cell.
        bound = np.where(is_unknown, bound, bound.max(axis=1, keepdims=True))
        excess = (dofs.gather(values, part) - bound) @ table.T
        judged = is_unknown.any(axis=1) & ~dofs.gather(unbounded, part).any(axis=1)
        largest = max(largest, excess[judged].max(initial=0))
    return float(largest)
