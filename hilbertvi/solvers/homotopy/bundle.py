"""The parts of H. Sun's fixed-point bundle (arXiv:2606.00778), on arrays.

σ is a point inside the unit simplex, `value` is F(σ), and μ > 0 is the barrier vector. Products and
quotients are entrywise.
"""

import numpy as np
from scipy.optimize import brentq

from hilbertvi.spaces.validation import Array

__all__ = ["brouwer_map", "equation", "gap", "is_singular", "jacobian", "sections"]


def gap(sigma: Array, value: Array) -> float:
    """σ·F − min F, which is zero exactly at solutions."""
    return float(sigma @ (value - value.min()))


def brouwer_map(value: Array, mu: Array) -> Array:
    """μ/(F − v), for the one v < min F that makes it sum to one. At its fixed points the gap is at most Σμ."""
    if not (mu > 0).all():
        raise ValueError("every entry of mu must be positive")
    excess = value - value.min()
    depth = brentq(
        lambda d: (mu / (excess + d)).sum() - 1, mu[excess.argmin()] / 2, 2 * mu.sum(), xtol=1e-300, maxiter=500
    )
    return mu / (excess + depth)


def equation(sigma: Array, value: Array, mu: Array) -> Array:
    """G = (I − σ1ᵀ)(σF − μ). The bundle is its zero set, and the fibre over σ is the line μ + kσ."""
    return sigma * value - mu - sigma * (sigma @ value - mu.sum())


def sections(sigma: Array, value: Array) -> tuple[Array, Array]:
    """Two μ on the fibre over σ: the one that sums to zero, and the least nonnegative one, which sums to the gap."""
    return sigma * (value - sigma @ value), sigma * (value - value.min())


def jacobian(sigma: Array, value: Array, derivative: Array) -> Array:
    """J = P(F′ diag σ + diag(PF))P, with P = I − 1σᵀ.

    On the bundle, (J + Σμ·I)P is the derivative of P(F − μ/σ) in θ, where σ = softmax(θ).
    """
    inner = derivative * sigma + np.diag(value - sigma @ value)
    inner -= sigma @ inner
    return inner - np.outer(inner.sum(axis=1), sigma)


def is_singular(J: Array, mu: Array, tol: float = 1e-8) -> bool:
    """Whether −Σμ is an eigenvalue of J, to a relative `tol`. A move along the fibre changes Σμ and not J."""
    return bool(np.abs(np.linalg.eigvals(J) + mu.sum()).min() <= tol * abs(mu.sum()))
