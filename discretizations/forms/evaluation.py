"""Evaluation as a linear map B from coefficients to values at points. A form is then Bᵀg(Bu)."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hilbertvi.discretizations.elements.dofs import DofMap, assemble
from hilbertvi.discretizations.forms.bilinear import inverse_maps
from hilbertvi.discretizations.forms.discrete import ElementSpace
from hilbertvi.discretizations.forms.functions import Sites, sites_in
from hilbertvi.spaces.validation import Array, Matrix


def evaluation_matrix(space: ElementSpace, sites: Sites) -> Matrix:
    """B, with a row for each site. The sites may lie on a boundary or in another mesh."""
    cells, reference = sites_in(space.mesh, sites)
    table = space.reference_element.tabulate(reference)
    table = np.broadcast_to(table, (len(space.dof_map.cells[cells]), *table.shape[-2:]))
    rows = np.arange(table.shape[0] * table.shape[1], dtype=space.dof_map.cells.dtype).reshape(table.shape[:2])
    matrix = assemble(np.where(np.abs(table) < 1e-14, 0, table), DofMap(rows, rows.size), space.dof_map.on(cells))
    matrix.eliminate_zeros()
    return matrix


def gradient_matrix(space: ElementSpace, reference: Array) -> Matrix:
    """B for the gradient at the same reference points of every cell, with the rows of each direction together."""
    table = np.einsum(
        "ijc,jqn->icqn", inverse_maps(space.mesh, slice(None)), space.reference_element.gradients(reference)
    )
    rows = np.arange(table.shape[1] * table.shape[2], dtype=space.dof_map.cells.dtype).reshape(table.shape[1:3])
    matrix = sp.vstack([assemble(part, DofMap(rows, rows.size), space.dof_map) for part in table], format="csr")
    matrix.eliminate_zeros()
    return matrix
