"""Refines a mesh that serves a bound or an estimate, and that the user never sees."""

from __future__ import annotations

import math

import numpy as np

from hilbertvi.discretizations.meshes.bisection import bisect, halvings_left
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.spaces.validation import Array

NEARLY_WORST, AS_BAD = 1e-3, 0.1  # of the largest defect
BATCH = 128  # cells that cost little more than one does. If the worst are few, they are halved that far at once.


def refined_at_worst(mesh: Mesh, defects: Array, most_cells: float) -> Mesh | None:
    """Halves the cells with nearly the largest defects. None if there is no room for that."""
    possible = halvings_left(mesh)
    defects = np.nan_to_num(defects, nan=1e300, posinf=1e300) * (possible > 0)
    if not (largest := defects.max()) > 0:
        return None
    order = np.argsort(-defects)
    worst = order[defects[order] > NEARLY_WORST * largest]
    most = min(math.log2(BATCH / (defects > AS_BAD * largest).sum() + 1), 5)
    times = np.floor(most * (1 - np.log(defects[worst] / largest) / math.log(NEARLY_WORST)) ** 2).clip(mesh.dim)
    room = (most_cells - mesh.num_cells) / (1 if mesh.dim == 1 else 2)  # since neighbours are halved too
    fits = np.cumsum(2**times - 1) <= room
    chosen = np.bincount(worst[fits], times[fits], mesh.num_cells).astype(int)
    return bisect(mesh, np.minimum(possible, chosen)) if fits.any() else None
