"""One side of a form on a line: its cells from left to right, with what is measured on each."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hilbertvi.discretizations.elements.reference import quadrature_rule, reference_weights
from hilbertvi.discretizations.function_spaces.mesh_space import MeshSpace
from hilbertvi.spaces.validation import Array


class LineCells:
    """Each cell has `count` integrals against its basis or, `at_points`, weighted values at its nodes."""

    def __init__(self, space: MeshSpace, at_points: bool) -> None:
        mesh, self.element, self.at_points = space.mesh, space.reference_element, at_points
        self.left, self.right = mesh.points[mesh.sorted_cells[mesh.cells_in_order], 0].T
        self.lengths, self.count = self.right - self.left, len(self.element.nodes)
        unknowns = space.dof_map.cells[mesh.cells_in_order].ravel()
        rows = np.flatnonzero(unknowns < space.dim)
        self.from_unknowns = sp.csr_array((np.ones(len(rows)), (rows, unknowns[rows])), (len(unknowns), space.dim))

    def rule(self, points: int) -> tuple[Array, Array]:
        """Places in the reference cell, and the matrix from values there to what is measured, for a length of one."""
        if self.at_points:
            return self.element.nodes[:, 0], np.diag(reference_weights(self.element))
        places, weights = quadrature_rule(1, 2 * points - 1)
        return places[:, 0], weights[:, None] * self.element.tabulate(places)
