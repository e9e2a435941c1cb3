"""The algebra of cones {(u₀, u₁) : |u₁| ≤ u₀}, on arrays of shape (size of a cone, cones).

The formulas are those of L. Vandenberghe, The CVXOPT linear and quadratic cone program solvers, 2010.
"""

from __future__ import annotations

import numpy as np

from hilbertvi.spaces.validation import Array


def dots(u: Array, v: Array) -> Array:
    return np.asarray(np.einsum("ic,ic->c", u, v))


def radius(u: Array) -> Array:
    """√(u₀² − |u₁|²), which is positive inside the cone."""
    tail = np.sqrt(dots(u[1:], u[1:]))
    return np.asarray(np.sqrt(np.maximum(u[0] - tail, 0) * np.abs(u[0] + tail)))


def reflected(u: Array) -> Array:
    return np.vstack([u[:1], -u[1:]])


def product(u: Array, v: Array) -> Array:
    return np.vstack([dots(u, v), u[0] * v[1:] + v[0] * u[1:]])


def quotient(q: Array, u: Array) -> Array:
    """The v whose product with u is q."""
    first = dots(reflected(u), q) / radius(u) ** 2
    return np.vstack([first, (q[1:] - first * u[1:]) / u[0]])


def towards_range(values: Array, centre: Array) -> Array:
    """The change that brings the values within a factor of ten of `centre`. Large ones fall by little."""
    return np.asarray(np.maximum(values.clip(centre / 10, 10 * centre) - values, -10 * centre))


def towards_centre(u: Array, centre: Array) -> Array:
    """The change of u that moves both of its eigenvalues as `towards_range` does."""
    tail = np.sqrt(dots(u[1:], u[1:]))
    high, low = towards_range(np.array([u[0] + tail, u[0] - tail]), centre)
    return np.vstack([(high + low) / 2, (high - low) / 2 * u[1:] / np.where(tail > 0, tail, 1)])


def boosted(w: Array, v: Array) -> Array:
    """v under the hyperbolic rotation that takes (1, 0) to w."""
    along = dots(w[1:], v[1:])
    return np.vstack([w[0] * v[0] + along, v[1:] + (v[0] + along / (1 + w[0])) * w[1:]])


def longest_step(u: Array, direction: Array) -> float:
    """The longest step along the direction that keeps u inside every cone."""
    size = radius(u)
    moved = boosted(reflected(u) / size, direction) / size
    rate = (np.sqrt(dots(moved[1:], moved[1:])) - moved[0]).max(initial=0)
    return float(1 / rate) if rate else np.inf


class Scaling:
    """Nesterov and Todd's W, with Wz = W⁻¹s = `point`."""

    def __init__(self, s: Array, z: Array) -> None:
        s_size, z_size = radius(s), radius(z)
        unit_s, unit_z = s / s_size, z / z_size
        self._w = (unit_s + reflected(unit_z)) / np.sqrt(2 + 2 * dots(unit_s, unit_z))
        self._size = np.sqrt(s_size / z_size)
        self.point = self.apply(z)

    def apply(self, v: Array) -> Array:
        return self._size * boosted(self._w, v)

    def solve(self, v: Array) -> Array:
        return boosted(reflected(self._w), v) / self._size

    def inverse_square(self) -> Array:
        """Shape (size, size, cones)."""
        w = reflected(self._w)
        return (2 * w[:, None] * w - reflected(np.eye(len(w)))[:, :, None]) / self._size**2

    def principal_parts(self) -> tuple[Array, Array, Array]:
        """A unit vector n, and a and b such that W⁻² is a(I + (b − 1)nnᵀ) in the components after the first."""
        square = dots(self._w[1:], self._w[1:])
        return self._w[1:] / np.sqrt(np.maximum(square, 1e-300)), self._size**-2, 1 + 2 * square
