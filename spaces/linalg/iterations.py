"""Preconditioned Krylov methods for arrays."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from hilbertvi.spaces.validation import Array

LinearMap = Callable[[Array], Array]
SLOWEST_RATE = 0.9  # of the energies of two steps. Conjugate gradients speed up, so a slower one does not last.


def dot(a: Array, b: Array) -> float:
    """Not by the BLAS, whose sum depends on the number of its threads, and whose threads then spin beside ours."""
    return float(np.einsum("i,i", a, b))


def conjugate_gradients(
    multiply: LinearMap, b: Array, precondition: LinearMap, rtol: float, atol: float, limit: int
) -> tuple[Array | None, int]:
    """The flexible form (Notay, 2000), whose preconditioner need not be symmetric. It gives None if it fails.

    It stops on the error in energy, which is what later steps would add up to if they fell at the slowest rate so far.
    """
    x, r = np.zeros(len(b)), b.copy()
    if not r.any():
        return x, 0
    p, target, slowest, last = precondition(r), atol**2, 0.0, math.inf
    for k in range(1, limit + 1):
        q = multiply(p)
        if not 0 < (curvature := dot(p, q)) < math.inf:
            break
        length = (slope := dot(p, r)) / curvature
        x += length * p
        r -= length * q
        energy = length * slope
        slowest = min(max(slowest, energy / last), SLOWEST_RATE)
        if k == 1:
            target = max(target, rtol**2 * energy)
        if energy * (slowest / (1 - slowest) if k > 1 else 1) <= target or not r.any():
            return x, k
        z, last = precondition(r), energy
        p *= -dot(z, q) / curvature
        p += z
    return None, k


def conjugate_residuals(
    multiply: LinearMap, b: Array, precondition: LinearMap, rtol: float, atol: float, limit: int, *, diagonal: Array
) -> tuple[Array | None, int]:
    """A Krylov solve for a nonsymmetric matrix: each step minimises the residual, scaled by the diagonal."""
    x, r, weights = np.zeros(len(b)), b.copy(), 1 / np.abs(diagonal)
    size = lambda r, z: math.sqrt(max(abs(dot(r, z)), dot(r * weights, r)))
    z = precondition(r)
    # A cycle that diverges, as under strong advection, must neither set the target nor pass by its rounding.
    target = max(rtol * min(size(r, z), 1e3 * size(r, 0 * z)), atol)
    earlier: list[tuple[Array, Array, Array]] = []
    for k in range(limit + 1):
        if size(r, z) <= target:
            return x if size(b - multiply(x), 0 * z) <= 100 * target else None, k
        q = multiply(z)
        for direction, image, dual in earlier:
            overlap = dot(q, dual)
            z, q = z - overlap * direction, q - overlap * image
        if not 0 < (square := dot(q * weights, q)) < math.inf:
            break
        earlier = [*earlier[-9:], (z, q, q * weights / square)]
        step = dot(r, earlier[-1][2])
        x += step * z
        r -= step * q
        z = precondition(r)
    return None, k
