"""Finds a point of a sparse polyhedron, or proves by Farkas's lemma that it has none."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from hilbertvi.spaces.linalg.least_change import equilibrated
from hilbertvi.spaces.validation import Array, Matrix

CANCELLATION = 1e-12  # a sum that is so small beside its own terms is zero but for rounding


class InfeasibleError(ArithmeticError):
    """A certificate, which we have checked, proves that the constraints contradict one another."""


def least_violation(rows: Matrix, low: Array, high: Array, lower: Array, upper: Array) -> Array | None:
    """The x with lower ≤ x ≤ upper that comes nearest to low ≤ rows·x ≤ high, or None if HiGHS fails.

    Raises InfeasibleError if the multipliers of that linear programme are a certificate.
    """
    from scipy.optimize import linprog

    above, below = np.isfinite(high), np.isfinite(low)
    sides = sp.vstack([rows[above], -rows[below]], format="csr")
    limits, (count, n) = np.append(high[above], -low[below]), sides.shape
    # HiGHS drops small entries, and its tolerances are absolute.
    row_scales, column_scales, scaled = equilibrated(sides)
    bounds = np.column_stack([lower, upper]) / column_scales[:, None]
    unit = max(-(row_scales * limits).min(initial=0), bounds[:, 0].max(), -bounds[:, 1].min()) or 1.0
    found = linprog(
        np.append(np.zeros(n), np.ones(count)),
        sp.hstack([scaled, -sp.eye_array(count)]),
        row_scales * limits / unit,
        bounds=np.vstack([bounds / unit, np.tile([0, np.inf], (count, 1))]),
    )
    if not found.success:
        return None
    if is_certificate(row_scales * np.maximum(-found.ineqlin.marginals, 0), sides, limits, lower, upper):
        raise InfeasibleError
    return np.asarray(unit * column_scales * found.x[:n])


def is_certificate(weights: Array, sides: Matrix, limits: Array, lower: Array, upper: Array) -> bool:
    """Whether no x within the bounds meets the sum of the inequalities sides·x ≤ limits with these weights ≥ 0.

    Each coefficient of the sum is judged by its own terms. One that is merely small leaves a solution far away.
    """
    total = sides.T @ weights
    remains = np.abs(total) > CANCELLATION * (abs(sides).T @ weights)
    least = total[remains] * np.where(total > 0, lower, upper)[remains]
    terms = np.append(least, -weights * limits)
    return bool(terms.sum() > CANCELLATION * np.abs(terms).sum())
