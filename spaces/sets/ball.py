"""Balls."""

from __future__ import annotations

import math
from typing import Any

import scipy.sparse as sp

from hilbertvi.spaces.gram import DiagonalGram, Gram, MatrixGram
from hilbertvi.spaces.operators.linear import Identity, LinearOperator
from hilbertvi.spaces.sets.base import ConvexSet, LinearizedSet, self_adjoint, within_rounding
from hilbertvi.spaces.sets.cut import Cut, Piece, Shares
from hilbertvi.spaces.space import Space, Vector
from hilbertvi.spaces.validation import require_positive


class Ball(LinearizedSet):
    """{x : ‖x − center‖ ≤ radius}. Its multiplier is the number μ in F(x) + μ(x − center) = 0."""

    def __init__(self, space: Space, radius: float = 1, center: Any = None) -> None:
        super().__init__(space)
        self.radius = require_positive("radius", radius)
        self.center = space.zero() if center is None else space._coerce("center", center)

    def _contains(self, x: Vector) -> bool:
        return within_rounding((x - self.center).norm() - self.radius, x.norm() + self.radius)

    def _linearize(self, z: Vector) -> tuple[Vector, LinearOperator]:
        outward = z - self.center
        if not (distance := outward.norm()) > self.radius:
            return z, Identity(self.space)
        shrink = self.radius / distance
        derivative = self_adjoint(self.space, lambda v: shrink * (v - outward.inner(v) / distance**2 * outward))
        return self.center + shrink * outward, derivative

    def _level(self, x: Vector) -> float:
        return (x - self.center).norm() - self.radius

    def _cuts(self, x: Vector, above: float = 0.0) -> list[Cut]:
        value, cut = self._tangent(x)
        return [cut] if value > above else []

    def _tangent(self, x: Vector) -> tuple[float, Cut]:
        distance = (x - self.center).norm()
        unit = (x - self.center) / (distance or 1.0)
        return distance - self.radius, Cut(unit, unit.inner(self.center) + self.radius, {None: unit})

    def _pieces(self, x: Vector, shares: Shares) -> list[Piece]:
        return [Piece(shares[None].norm() if shares else 0.0, lambda y, t: (*self._tangent(y), t))]

    def _multipliers(self, x: Vector, normal: Vector) -> float:
        return max(normal.inner(x - self.center) / self.radius**2, 0.0)

    def _rebased(self, space: Any) -> ConvexSet:
        return _ForeignBall(space, self)


class _ForeignBall(LinearizedSet):
    """A ball of one inner product seen in another: an ellipsoid."""

    def __init__(self, space: Space, ball: Ball) -> None:
        super().__init__(space)
        self._ball = ball

    def _linearize(self, z: Vector) -> tuple[Vector, LinearOperator]:
        own, foreign, radius = self.space._gram, self._ball.space._gram, self._ball.radius
        center = self._ball.center._data
        y, multiplier = z._data - center, 0.0
        if not (length := math.sqrt(foreign.dot(y, y))) > radius:
            return z, Identity(self.space)
        pull, system = own.apply(y), own
        # Newton's method on 1/length, which is concave in the multiplier, rises to the root.
        for _ in range(100):
            normal = foreign.apply(y)
            bent = system.solve(normal)
            if length <= radius * (1 + 1e-15):
                break
            multiplier += (length / radius - 1) * length**2 / normal.dot(bent)
            system = _shifted(own, multiplier, foreign)
            y = system.solve(pull)
            if not (shorter := math.sqrt(foreign.dot(y, y))) < length:
                break
            length = shorter

        def derivative(v: Vector) -> Vector:
            w = system.solve(own.apply(v._data))
            return self.space._wrap(w - normal.dot(w) / normal.dot(bent) * bent)

        return self.space._wrap(center + y), self_adjoint(self.space, derivative)


def _shifted(a: Gram, factor: float, b: Gram) -> Gram:
    if a.weights is not None and b.weights is not None:
        return DiagonalGram(a.weights + factor * b.weights)
    return MatrixGram(sp.csr_array(a.matrix) + factor * sp.csr_array(b.matrix))
