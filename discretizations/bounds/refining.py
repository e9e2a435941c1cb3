"""Refines a mesh that serves a bound or an estimate, and that the user never sees."""

from __future__ import annotations

import math

import numpy as np

from hilbertvi.discretizations.meshes.bisection import bisect, halvings_left
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.spaces.validation import Array

NEARLY_WORST = 1e-3
BATCH = 64  # cells that cost little more than one does. A few are halved that far at once.


def refined_at_worst(mesh: Mesh, defects: Array, most_cells: float) -> Mesh | None:
    """Halves the cells with nearly the largest defects. None if there is no room for that."""
    possible = halvings_left(mesh)
    defects = np.nan_to_num(defects, nan=np.inf, posinf=1e300) * (possible > 0)
    order = np.argsort(-defects)
    worst = order[defects[order] > NEARLY_WORST * defects.max()]
    room = int(most_cells - mesh.num_cells) // (1 if mesh.dim == 1 else 2)  # since neighbours are halved too
    times = min(max(int(math.log2(BATCH / max(len(worst), 1) + 1)), mesh.dim), int(math.log2(max(room, 0) + 1)))
    if not len(worst) or times < 1:
        return None
    chosen = np.bincount(worst[: room // (2**times - 1)], minlength=mesh.num_cells)
    return bisect(mesh, np.minimum(possible, times * chosen))
