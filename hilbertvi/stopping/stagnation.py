"""Notices that a run which has not converged is getting nowhere."""

from __future__ import annotations

import math

from hilbertvi.result import Status
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import EPS
from hilbertvi.stopping.convergence import Assessment
from hilbertvi.stopping.noise import Noise, noise_at

WINDOW = 25  # iterations between looks for a stall or a runaway
NEAR_ROUNDING = 1e-6  # of the scale: the largest residual that rounding in double precision is taken to explain


class StagnationMonitor:
    """`reason` says what it saw, and `noise` is that of F, if it has been measured. `reach` is a typical size of x."""

    def __init__(self, F: Operator, start: Vector, reach: float, may_be_noisy: bool) -> None:
        self._may_be_noisy = may_be_noisy
        self._F, self._start_size, self._reach = F, start.norm(), max(reach, start.norm())
        self._k, self._last_gain, self._last_record, self._probe_at, self._first = -1, 0, 0, 0, 0.0
        self._least, self._mark, self._least_at_mark = math.inf, start, math.inf
        self.reason = ""
        self.noise: Noise | None = None

    @property
    def is_stagnant(self) -> bool:
        """Whether the last tenth of a run of some length has brought no smaller residual."""
        return self._k >= WINDOW and self._last_record <= 0.9 * self._k

    def failure(self, x: Vector, found: Assessment) -> Status | None:
        k = self._k = self._k + 1
        residual = found.residual
        # A box clips an infinite F to a finite residual, so from time to time F itself is looked at.
        if not math.isfinite(residual) or (k % WINDOW == 0 and not is_finite(found.iterate.value)):
            return Status.NOT_FINITE
        if residual < self._least:
            self._least, self._last_record = residual, k
        if k <= 1:
            self._first, self._reach = max(self._first, residual), max(self._reach, x.norm())
        elif EPS * residual > self._first or (0 < residual < 1e-130 and x.norm() > self._start_size):
            return Status.DIVERGED  # or F fades as x grows, and would soon pass for zero
        return self._after_window(x, found) if k and k % WINDOW == 0 else None

    def probe(self, found: Assessment) -> Noise | None:
        """Measures the noise at this point, unless it is known, or F is one of the library's own."""
        if self.noise is None and self._may_be_noisy and (value := found.iterate.value) is not None:
            self.noise = noise_at(self._F, found.iterate.x, value, found.scale.residual)
        return self.noise

    def _after_window(self, x: Vector, found: Assessment) -> Status | None:
        k, fall, move = self._k, self._least / (self._least_at_mark or math.inf), (x - self._mark).norm()
        self._mark, self._least_at_mark = x, self._least
        if fall < 0.999:
            self._last_gain = k
        elif EPS * x.norm() > self._reach:
            return Status.DIVERGED
        elif move <= 1e-13 * x.norm():
            return self._stall("the iterates no longer move")
        if self._least <= NEAR_ROUNDING * found.scale.residual and k > 1.5 * self._last_gain + 8 * WINDOW:
            return self._stall("the residual no longer falls")
        if fall > 0.5 and move <= 100 * NEAR_ROUNDING * x.norm() and k >= self._probe_at:
            self._probe_at = 2 * k
            self.probe(found)
        # Random noise is no reason to stop, since a method with shrinking steps averages it away.
        if self.noise and not self.noise.is_random and self.noise.size > self._least / 3:
            return self._stall("the residual has reached the noise in F")
        return None

    def _stall(self, reason: str) -> Status:
        self.reason = reason
        return Status.STALLED


def is_finite(value: Vector | None) -> bool:
    return value is None or math.isfinite(value.norm())
