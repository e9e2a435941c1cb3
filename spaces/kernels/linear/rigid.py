"""Finds a rigid motion that nothing resists."""

from __future__ import annotations

import numpy as np

from hilbertvi.spaces.kernels.linear.layout import Layout
from hilbertvi.spaces.validation import Matrix

UNRESISTED = 1e-13  # of the forces that would have to cancel


def require_held(form: Matrix, layout: Layout, constraints: list[Matrix]) -> None:
    """`constraints` are matrices whose rows a motion must leave unchanged to be free."""
    if layout.near_null is None:
        return
    motions = np.linalg.qr(layout.near_null)[0]
    effects = [A @ motions / (np.linalg.norm(abs(A) @ np.abs(motions)) or 1.0) for A in (form, *constraints)]
    if np.linalg.svd(np.vstack(effects), compute_uv=False).min() < UNRESISTED:
        raise ValueError(
            "the body is free to move: a translation or a rotation meets no resistance, so the solution is not unique "
            "or does not exist. Hold it with dirichlet= or fixed=, for example on a line of symmetry."
        )
