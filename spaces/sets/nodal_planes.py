"""Bounds at the nodes together with a few linear conditions, for Newton's sparse route."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from hilbertvi.spaces.kernels.bounds.obstacle import Obstacle, Solution, reduced_force, resistance
from hilbertvi.spaces.kernels.bounds.planes import Planes, solve_with_planes
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.sets.intersection import Intersection
from hilbertvi.spaces.sets.nodal import CORRECTION_ACCURACY, Nodal
from hilbertvi.spaces.sets.nodal_model import NodalModel
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array

TOUCHING = 1e-9  # of the terms of a condition's sum


def model_with_planes(F: Operator, C: ConvexSet, nonsmooth: Any) -> NodalModel | None:
    parts = C.box_and_planes() if isinstance(C, Intersection) and nonsmooth is None else None
    return None if parts is None or Nodal.of(F, parts[0], None) is None else _NodalWithPlanes(F, *parts)


class _NodalWithPlanes(Nodal):
    """The force includes that of the conditions, whose multipliers are fitted to each point anew."""

    def __init__(self, F: Operator, box: Box, planes: Planes) -> None:
        super().__init__(F, box, None)
        self._planes, self._forces = planes, np.zeros(len(planes.offsets))
        self._has_solved = False

    def _solved(self, problem: Obstacle, guess: Array | None, rtol: float) -> Solution:
        found, self._forces = solve_with_planes(
            problem, self._planes, guess, self._forces if self._has_solved else None, rtol
        )
        self._has_solved = True
        return found

    def _require_solvable(self, x: Vector) -> None:
        """The conditions may hold what the matrix leaves free."""

    def _fitted(self, x: Vector) -> Array:
        rows, offsets, equal = self._planes
        low, high = resistance(x.raw, *self._bounds)
        binds = equal | (rows @ x.raw - offsets >= -TOUCHING * (np.abs(rows) @ np.abs(x.raw)))
        forces, roots = self._forces * binds, (low == high) / np.sqrt(self._weights)
        left, columns = (self._F.dual_value(x) + forces @ rows) * roots, (rows[binds] * roots).T
        if binds.any() and np.isfinite(left).all():
            sizes = np.linalg.norm(columns, axis=0) + 1e-300
            forces[binds] -= np.linalg.lstsq(columns / sizes, left)[0] / sizes
        return np.where(equal, forces, forces.clip(0))

    @functools.cached_property
    def _weights(self) -> Array:
        return self.space.nodal_weights()

    def _force(self, x: Vector) -> Array:
        return self._F.dual_value(x) + self._fitted(x) @ self._planes.rows

    def slope(self, x: Vector, direction: Vector) -> float:
        """That of the Lagrangian, along which Newton's step leads downhill even if x misses the conditions."""
        return float((self._F.dual_value(x) + self._forces @ self._planes.rows) @ direction.raw)

    def unbalanced(self, x: Vector) -> float:
        excess = self._planes.excess(x.raw)
        if not (missed := excess * (self._planes.equal | (excess > 0))).any():
            return super().unbalanced(x)
        # The force that would move x by its own size, for each share of a condition that is missed.
        shares = np.abs(missed) / (np.abs(self._planes.rows) @ np.abs(x.raw) + np.abs(self._planes.offsets) + 1e-300)
        probe = x if x.norm() else self.space.wrap_raw(missed @ self._planes.rows / self._weights)
        stiffness = abs(probe.raw @ (self._form(x)[0] @ probe.raw)) / probe.norm() or 1.0
        return math.hypot(super().unbalanced(x), shares.max() * stiffness)

    def correction(self, x: Vector) -> Vector:
        (form, symmetric), left = self._form(x), reduced_force(x.raw, self._force(x), *self._bounds)
        respond = self._response(x, form, symmetric, left)
        step, responses = respond(-left, CORRECTION_ACCURACY), self._planes.responses(respond)
        push = self._planes.push(x.raw + step, self._fitted(x), responses, form.diagonal())
        return self.space.wrap_raw(step - push @ responses)

    def steepest_descent(self, x: Vector) -> None:
        return None

    def coarser(self, x: Vector) -> None:
        return None

    def coarse_model(self) -> None:
        return None
