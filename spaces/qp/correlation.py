"""The nearest correlation matrix, by the semismooth Newton method of H. Qi and D. Sun (2006) on the dual."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from hilbertvi.spaces.validation import EPS, Array


class _Dual(NamedTuple):
    shift: Array
    values: Array
    vectors: Array
    excess: Array


def nearest_correlation(matrix: Array) -> tuple[Array, int]:
    """Also returns how many eigendecompositions it took.

    Far from the set the dual is nearly piecewise linear, and Newton's method is lost from a cold start.
    So a distant matrix is scaled down first, and brought back in stages.
    """
    hollow, count = matrix - np.diag(matrix.diagonal()), 0
    size = float(np.abs(hollow).max())

    def at(shift: Array) -> _Dual:
        nonlocal count
        count += 1
        values, vectors = np.linalg.eigh(factor * hollow + np.diag(shift))
        return _Dual(shift, values, vectors, vectors**2 @ values.clip(0) - 1)

    factor, shift, rate = min(1.0, 1 / (size or 1.0)), np.ones(len(matrix)), None
    while True:
        dual = at(shift)
        target = 1e-3 if factor < 1 else 20 * EPS * np.abs(dual.values).max()
        for _ in range(100):
            if (error := np.abs(dual.excess).max()) <= target:
                break
            step, length = _newton_step(dual, min(0.1, error)), 1.0
            trial = at(dual.shift + step)
            while trial.excess @ step > -0.5 * dual.excess @ step and length > 1e-10:
                length /= 3
                trial = at(dual.shift + length * step)
            if error <= 100 * target and np.abs(trial.excess).max() >= error:
                break
            dual = trial
        if factor == 1:
            break
        # In the limit the shift is affine in the factor.
        following = min(1.0, 5 * factor)
        shift_per_factor = (dual.shift - 1) / factor if rate is None else (dual.shift - rate[1]) / (factor - rate[0])
        rate, shift, factor = (factor, dual.shift), dual.shift + (following - factor) * shift_per_factor, following
    root = dual.vectors * np.sqrt(dual.values.clip(0))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return root @ root.T, count


def _newton_step(dual: _Dual, rtol: float) -> Array:
    values, P, n = dual.values, dual.vectors, len(dual.values)
    # The divided differences of max(·, 0).
    weights = np.add.outer(values.clip(0), values.clip(0)) / np.maximum(np.add.outer(abs(values), abs(values)), 1e-300)
    ridge = 1e-3 * rtol / max(1.0, np.abs(values).max())
    diagonal = (P**2 @ weights * P**2).sum(axis=1) + ridge
    hessian = LinearOperator((n, n), lambda h: (P @ (weights * (P.T * h @ P)) * P).sum(axis=1) + ridge * h, dtype=float)
    return cg(hessian, -dual.excess, rtol=max(0.01 * rtol, 1e-10), maxiter=10 * n, M=np.diag(1 / diagonal))[0]
