"""Notices that a run which has not converged is getting nowhere."""

from __future__ import annotations

import math

from hilbertvi.result import Status
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import EPS

WINDOW = 25  # iterations between looks for a stall or a runaway
NEAR_ROUNDING = 1e-6  # of the scale
BLOW_UP = 1e15  # of the residual
FADED = 1e-130  # a residual whose square is about to underflow, and would then pass for zero


class Watch:
    def __init__(self, start: Vector, reach: float) -> None:
        """`reach` is a typical size of x."""
        self._count, self._last_gain, self._first = 0, 0, 0.0
        self._start_size, self._reach = start.norm(), max(reach, start.norm())
        self._least, self._mark, self._least_at_mark = math.inf, start, math.inf

    def failure(self, x: Vector, value: Vector | None, residual: float, scale: float) -> Status | None:
        k, self._count = self._count, self._count + 1
        # A box clips an infinite F to a finite residual, so from time to time F itself is looked at.
        if not math.isfinite(residual) or (k % WINDOW == 0 and not is_finite(value)):
            return Status.NOT_FINITE
        self._least = min(self._least, residual)
        if k <= 1:
            self._first, self._reach = max(self._first, residual), max(self._reach, x.norm())
        elif residual > BLOW_UP * self._first or (0 < residual < FADED and x.norm() > self._start_size):
            return Status.DIVERGED
        return self._after_window(x, k, scale) if k and k % WINDOW == 0 else None

    def _after_window(self, x: Vector, k: int, scale: float) -> Status | None:
        improved = self._least < 0.999 * self._least_at_mark
        if not improved and EPS * x.norm() > self._reach:
            return Status.DIVERGED
        self._last_gain = k if improved else self._last_gain
        in_noise = self._least <= NEAR_ROUNDING * scale and k > 1.5 * self._last_gain + 200
        if in_noise or (not improved and (x - self._mark).norm() <= 1e-13 * x.norm()):
            return Status.STALLED
        self._mark, self._least_at_mark = x, self._least
        return None


def is_finite(value: Vector | None) -> bool:
    return value is None or math.isfinite(value.norm())
