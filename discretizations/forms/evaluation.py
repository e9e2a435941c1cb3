"""Evaluation as a linear map B from coefficients to values at points. A form is then Bᵀg(Bu)."""

from __future__ import annotations

import numpy as np

from hilbertvi.discretizations.elements.dofs import DofMap, assemble
from hilbertvi.discretizations.forms.discrete import ElementSpace
from hilbertvi.discretizations.forms.functions import Sites, sites_in
from hilbertvi.spaces.validation import Matrix


def evaluation_matrix(space: ElementSpace, sites: Sites) -> Matrix:
    """B, with a row for each site. The sites may lie on a boundary or in another mesh."""
    cells, reference = sites_in(space.mesh, sites)
    table = space.reference_element.tabulate(reference)
    table = np.broadcast_to(table, (len(space.dof_map.cells[cells]), *table.shape[-2:]))
    rows = np.arange(table.shape[0] * table.shape[1], dtype=space.dof_map.cells.dtype).reshape(table.shape[:2])
    matrix = assemble(np.where(np.abs(table) < 1e-14, 0, table), DofMap(rows, rows.size), space.dof_map.on(cells))
    matrix.eliminate_zeros()
    return matrix
