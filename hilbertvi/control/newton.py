"""Newton's method for a state equation."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hilbertvi.control.components import Map
from hilbertvi.solvers.newton.damped import NewtonStep, damped_newton
from hilbertvi.spaces.validation import Array

NEGLIGIBLE, SETTLED = 1e-13, 1e-10  # of the state: a step that need not be taken, and a correction that ends the search
NOISE_PROBE = 1e-14  # a relative move so small that a second difference over it is all rounding
NOISE_MARGIN = 100  # a correction within this factor of the effect of that rounding cannot be improved
LINEAR, FAR_FROM_LINEAR = 1e-3, 10  # errors of a linearisation, as fractions of the change that it predicts
LOST_IN_ROUNDING = 1e-12  # of the largest component. One below it may be nothing but the rounding of the others.


class _Point(NamedTuple):
    """A state with its residual. The last one has the `correction` that ended the search, and the solver for that."""

    y: Array
    value: Array
    correction: Array | None = None
    solve: Map | None = None


def solve_state(
    residual: Map, solver_at: Callable[[Array], Map], y: Array, sizes: Map, max_steps: int = 100
) -> Array | None:
    """None if it fails. `sizes` gives the largest entry of each component, since each may have units of its own.

    The large components settle first. It then goes on for the smaller ones, which they have hidden.
    """
    watched = np.ones(len(sizes(y)), bool)

    def size_of(v: Array) -> float:
        return float(sizes(v)[watched].max())

    while watched.any():
        points = damped_newton(_Point(y, residual(y)), _Steps(residual, solver_at, size_of, 1e-16 * size_of(y)))
        found = next((point for point in itertools.islice(points, max_steps) if point.solve is not None), None)
        if found is None or found.solve is None or found.correction is None:
            is_noise = not watched.all() and size_of(y) <= LOST_IN_ROUNDING * sizes(y).max()
            return y if is_noise else None
        y, left = found.y, sizes(found.correction)
        watched[np.where(watched, sizes(y), -1).argmax()] = False
        watched &= left > SETTLED * sizes(y)
        if watched.any():
            watched &= left > NOISE_MARGIN * sizes(found.solve(_rounding(residual, y)))
    return y


def _rounding(residual: Map, y: Array) -> Array:
    """A sample of the rounding error in the residual, as a second difference over a tiny distance."""
    move = NOISE_PROBE * np.random.default_rng(0).standard_normal(len(y)) * y
    return residual(y + move) + residual(y - move) - 2 * residual(y)


@dataclass
class _Steps:
    """The `step_from` of `damped_newton`. `rounding` is that of the first guess, or a zero state is never reached."""

    residual: Map
    solver_at: Callable[[Array], Map]
    size_of: Callable[[Array], float]
    rounding: float

    def __call__(self, point: _Point, damping: float) -> _Step | None:
        if damping > 1 or not np.isfinite(point.value).all():  # the first damping only lets the search go further
            return None
        step = _Step(self, point)
        return step if np.isfinite(step.move).all() else None


class _Step(NewtonStep[_Point]):
    """The equation need not be monotone, so slopes say nothing. Deuflhard's natural monotonicity test decides instead:
    the next correction, with the same matrix, must be smaller than this one."""

    def __init__(self, steps: _Steps, start: _Point) -> None:
        self._steps, self._y, self._solve = steps, start.y, steps.solver_at(start.y)
        self.move = self._solve(start.value)
        self._size = steps.size_of(self.move)
        self.descent = -1.0 if self._size > max(NEGLIGIBLE * steps.size_of(start.y), steps.rounding) else 0.0
        self._end = _Point(start.y - self.move, start.value, self.move, self._solve)

    def point(self, length: float) -> _Point:
        return self._end

    def slope(self, length: float) -> float:
        return 0.0

    def is_acceptable(self, length: float) -> bool:
        residual, size_of, y = self._steps.residual, self._steps.size_of, self._y - length * self.move
        following = self._solve(value := residual(y))
        if size_of(following) <= SETTLED * size_of(y) < math.inf:
            self._end = _Point(y - following, value, following, self._solve)
        elif size_of(following) <= (1 - length / 4) * self._size and length > SETTLED:
            self._end = _Point(y, value)
        elif length == 1 and _is_noise(residual, self._solve, self._y, self.move, size_of):
            self._end = _Point(y, value, 0 * y, self._solve)
        else:
            return False
        return True


def _is_noise(residual: Map, solve: Map, y: Array, step: Array, size_of: Callable[[Array], float]) -> bool:
    """Whether the linearisation fails over a part of the step, but holds far beyond it.

    So it is for (1 + y)⁴ − 1 at a tiny y, whose rounding is that of the 1 and not of y.
    """

    def error(length: float) -> float:
        return size_of(solve(residual(y - length * step)) - (1 - length) * step) / (length * size_of(step))

    if error(1e-5) <= LINEAR:
        return False
    for length in 10.0 ** np.arange(4, 60, 4):
        if not LINEAR < (found := error(length)) < FAR_FROM_LINEAR:
            return found <= LINEAR
    return False
