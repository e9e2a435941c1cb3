"""Finds what a mesh has not resolved of some data, and refines it there."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hilbertvi.discretizations.assembly.evaluation import evaluate
from hilbertvi.discretizations.bounds.refining import refined_at_worst
from hilbertvi.discretizations.bounds.resolution import Resolution
from hilbertvi.discretizations.elements.reference import Lagrange
from hilbertvi.discretizations.expressions.expression import Expression
from hilbertvi.discretizations.meshes.ancestry import cells_in_ancestor
from hilbertvi.discretizations.meshes.geometry import Geometry
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.spaces.validation import Array

HIDDEN = 0.25  # of a function's range: by how much it may pass its values at the corners of a cell
MAX_ROUNDS = 60  # of refinement, so that it ends even at a feature that no mesh resolves


def resolving_mesh(mesh: Mesh, data: Sequence[Expression], most_cells: float) -> tuple[Mesh, Array]:
    """A refinement on which no datum hides a feature between the nodes, and for each cell whether one still does."""
    cells, ranges = np.arange(mesh.num_cells), np.zeros(len(data))
    for _ in range(MAX_ROUNDS):
        hidden = np.zeros(mesh.num_cells)
        for i, f in enumerate(data):
            sizes, spread = _hidden_sizes(f, mesh, cells)
            ranges[i] = max(ranges[i], spread)
            hidden[cells] += sizes > HIDDEN * ranges[i]
        if not hidden.any() or (finer := refined_at_worst(mesh, hidden, most_cells)) is None:
            return mesh, hidden > 0
        mesh, cells = finer, np.flatnonzero(hidden[cells_in_ancestor(finer, mesh)])
    return mesh, np.bincount(cells, minlength=mesh.num_cells) > 0


def _hidden_sizes(f: Expression, mesh: Mesh, cells: Array) -> tuple[Array, float]:
    """For each of the cells, and the function's range on them all. A jump always cuts off a corner, and so shows."""
    found = Resolution(f, mesh, 3, cells=slice(None) if len(cells) == mesh.num_cells else cells)
    low, high = (own[cells] for own in found.sampled_extremes())
    corners = evaluate(f, Geometry(mesh, cells, Lagrange(mesh.dim, 1).nodes))
    corners = np.where(np.isfinite(corners), corners, np.nan)
    beyond = np.fmax(np.fmin.reduce(corners, axis=1) - low, high - np.fmax.reduce(corners, axis=1))
    is_finite = np.isfinite(high - low) & ~np.isnan(corners).any(axis=1)
    spread = float(high[is_finite].max(initial=-np.inf) - low[is_finite].min(initial=np.inf))
    return np.where(is_finite & (beyond > 1e-9 * np.abs(high)), beyond, 0), spread
