"""Exact projections onto a set cut by a ball or by a few linear constraints.

Each searches for the multipliers of the cut, and projects onto the rest with that set's own projection.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import brentq, lsq_linear

from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.sets.ball import Ball
from hilbertvi.spaces.sets.base import ConvexSet, EmptySetError, LinearizedSet, self_adjoint, within_rounding
from hilbertvi.spaces.sets.polyhedron import LinearConstraints
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import EPS, Array

NO_COMMON_POINT = "the sets of the intersection have no point in common; relax one of the constraints"


class CutByBall(LinearizedSet):
    """The projection is P(center + t(z − center)) for the largest t ≤ 1 that lands in the ball."""

    def __init__(self, rest: ConvexSet, ball: Ball) -> None:
        super().__init__(rest.space)
        self._rest, self._ball = rest, ball
        self._room = ball.radius - (rest.project(ball.center) - ball.center).norm()
        if not within_rounding(-self._room, ball.radius):
            raise EmptySetError(NO_COMMON_POINT)

    def _shrunk(self, z: Vector) -> tuple[Vector, float]:
        center, outward = self._ball.center, z - self._ball.center

        def excess(t: float) -> float:
            return (self._rest.project(center + t * outward) - center).norm() - self._ball.radius

        if not excess(1.0) > 0:
            return z, 1.0
        t = brentq(excess, 0, 1, xtol=1e-300, rtol=4 * EPS, maxiter=500) if self._room > 0 else 0.0
        return center + t * outward, t

    def _linearize(self, z: Vector) -> tuple[Vector, LinearOperator]:
        shrunk, t = self._shrunk(z)
        x, derivative = self._rest._linearize(shrunk)
        return x, derivative if t == 1 else t * _along_cuts(derivative, [x - self._ball.center])

    def _multipliers(self, x: Vector, normal: Vector) -> tuple[Any, float]:
        shrunk, t = self._shrunk(x + normal)
        t = max(t, EPS)  # zero where the sets only touch, and no multiplier exists
        return self._rest._multipliers(x, (shrunk - x) / t), 1 / t - 1


class CutByPlanes(LinearizedSet):
    """The projection is P(z − Σλᵢaᵢ), with λ from Newton's method on the concave dual."""

    def __init__(self, rest: ConvexSet, planes: LinearConstraints) -> None:
        super().__init__(rest.space)
        self._rest, self._planes = rest, planes
        self._pushed(self.space.zero())

    def _push(self, z: Vector, forces: Array) -> Vector:
        return self.space._combine(-self._planes._directions @ forces, self._planes._basis, z)

    def _pushed(self, z: Vector) -> tuple[Vector, Array]:
        planes, damping = self._planes, 1e-8
        forces, floor = np.zeros(len(planes._equal)), np.where(planes._equal, -np.inf, 0.0)
        if not math.isfinite(z.norm()):
            return z, forces
        for _ in range(100):
            pushed = self._push(z, forces)
            x, derivative = self._rest._linearize(pushed)
            excess = planes._excess(x)
            error, size = np.abs(np.minimum(-excess, forces - floor)).max(), z.norm() + x.norm()
            if error <= 4 * EPS * size:
                return pushed, forces
            curvature = np.array([self.space._inners(planes._basis, derivative(q)) for q in planes._basis])
            step = _ascent(planes._directions.T @ curvature @ planes._directions, damping, excess, floor - forces)
            length = self._line_search(z, forces, step, float(excess @ step))
            following = np.maximum(forces + length * step, floor)
            if np.abs(following - forces).max() <= 4 * EPS * np.abs(forces).max():
                break
            forces, damping = following, max(damping / 10, 1e-14)
        if error > 1e-9 * size:
            raise EmptySetError(NO_COMMON_POINT)
        return pushed, forces

    def _line_search(self, z: Vector, forces: Array, step: Array, initial_slope: float) -> float:
        def slope(length: float) -> float:
            return float(self._planes._excess(self._rest.project(self._push(z, forces + length * step))) @ step)

        if initial_slope <= 0:
            return 0.0
        return 1.0 if slope(1.0) >= 0 else brentq(slope, 0, 1, xtol=1e-300, rtol=1e-6, maxiter=500, disp=False)

    def _linearize(self, z: Vector) -> tuple[Vector, LinearOperator]:
        pushed, forces = self._pushed(z)
        x, derivative = self._rest._linearize(pushed)
        active = np.flatnonzero((forces != 0) | self._planes._equal)
        return x, _along_cuts(derivative, [self._planes._normals[i] / self._planes._lengths[i] for i in active])

    def _multipliers(self, x: Vector, normal: Vector) -> tuple[Any, Array]:
        pushed, forces = self._pushed(x + normal)
        return self._rest._multipliers(x, pushed - x), forces / self._planes._lengths


def _ascent(curvature: Array, damping: float, gradient: Array, floor: Array) -> Array:
    """Maximises gradient·d − ½dᵀ(curvature + damping)d over d ≥ floor."""
    values, vectors = np.linalg.eigh(curvature)
    roots, size = np.sqrt(np.maximum(values, 0) + damping), np.abs(gradient).max()
    rhs = vectors.T @ gradient / roots
    return size * lsq_linear(roots[:, None] * vectors.T, rhs / size, (floor / size, np.inf), "bvls", 1e-15).x


def _along_cuts(derivative: LinearOperator, normals: Sequence[Vector]) -> LinearOperator:
    """D − DA*(ADA*)⁺AD: the derivative D of a projection, once the cuts with these normals bind."""
    if not normals:
        return derivative
    space = derivative.domain

    cache: list[Any] = []

    def apply(v: Vector) -> Vector:
        if not cache:
            images = [derivative(a) for a in normals]
            cache.extend([images, np.linalg.pinv([space._inners(normals, image) for image in images], 1e-13)])
        images, inverse = cache
        return space._combine(-inverse @ space._inners(images, v), images, derivative(v))

    return self_adjoint(space, apply)
