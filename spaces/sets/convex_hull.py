"""The convex hull of finitely many points."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import orth
from scipy.optimize import nnls

from hilbertvi.spaces.array_space import ArraySpace
from hilbertvi.spaces.krylov import orthonormalize
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.sets.abilities import Bounded, Charted, DifferentiableProjection, Rebasable, self_adjoint
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.sets.chart import Chart, one_block
from hilbertvi.spaces.space import V, Vector, require_vectors
from hilbertvi.spaces.validation import EPS, Array


class ConvexHull(DifferentiableProjection[V], Charted, Bounded, Rebasable):
    """The convex combinations of `points`, in any space. Its multiplier is the vector λ in F(x) + λ = 0."""

    def __init__(self, points: Sequence[V]) -> None:
        self.points = require_vectors("the list of points of the hull", points)
        super().__init__(self.points[0].space)
        self._basis, self._coordinates = orthonormalize([p - self.points[0] for p in self.points])
        self._stack = self.space.new_stack()
        for p in self.points:
            self._stack.append(p)

    def weights(self, x: Vector) -> Array:
        """Barycentric weights of the point of the hull nearest x."""
        self.space.require_member("the point", x)
        return self._weights(x, np.ones(len(self.points), bool))

    def _weights(self, z: Vector, allowed: Array) -> Array:
        weights = np.zeros(len(allowed))
        if not math.isfinite(z.norm()):
            return weights + math.nan
        arms = self._coordinates[:, allowed] - self.space.inner_products(self._basis, z - self.points[0])[:, None]
        # The nearest point of a hull to zero is the normalised solution of one nonnegative least-squares problem.
        system = np.vstack([arms / (np.abs(arms).max(initial=0) or 1.0), np.ones(arms.shape[1])])
        weights[allowed] = nnls(system, np.eye(len(system))[-1], maxiter=30 * len(allowed) + 30)[0]
        return weights / weights.sum()

    def linearized_projection(self, z: Vector) -> tuple[Vector, LinearOperator]:
        weights = self._weights(z, np.ones(len(self.points), bool))

        def derivative(v: Vector) -> Vector:
            face = self._coordinates[:, weights > 0]
            span = orth(face - face[:, :1]) if self._basis else np.zeros((0, 0))
            return self.space.linear_combination(
                span @ (span.T @ self.space.inner_products(self._basis, v)), self._basis
            )

        return self._stack.combine(weights), self_adjoint(self.space, derivative)

    def maximize(self, direction: Vector, near: Vector | None = None) -> Vector:
        self.space.require_member("the direction", direction)
        values = self._stack.inners(direction)
        tied = values >= values.max() - 8 * EPS * np.abs(values).max()
        return self._stack.combine(self._weights(near or self.points[int(values.argmax())], tied))

    def __repr__(self) -> str:
        return f"ConvexHull({len(self.points)} points of {self.space!r})"

    def reach_from(self, x: Vector) -> float:
        return max((p - x).norm() for p in self.points)

    def as_chart(self, size: float) -> Chart:
        return one_block(
            np.full(len(self.points), 1 / len(self.points)), self._stack.combine, self._stack.inners, self.weights
        )

    def rebased_to(self, space: ArraySpace) -> ConvexSet:
        return ConvexHull([space.wrap_raw(p.raw) for p in self.points])
