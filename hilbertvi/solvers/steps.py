"""Step lengths that adapt to F, for methods that are given no Lipschitz constant."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from hilbertvi.solvers.method import NotFiniteError, ProjectionMethod
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import require_positive

NON_FINITE_TRIALS = 50


@dataclass(frozen=True, repr=False)
class SteppedMethod(ProjectionMethod):
    step: float | None = None

    def __post_init__(self) -> None:
        if self.step is not None:
            require_positive("step", self.step)


class Trial(NamedTuple):
    """y = P(x − step·F(x)), and F(y)."""

    y: Vector
    value: Vector
    step: float


def lipschitz_slope(move: Vector, change: Vector) -> float:
    return change.norm() / move.norm()


class ForwardStep:
    """Takes projected steps that satisfy step·slope < 1, where `slope` measures F between the two points.

    Each new length aims at step·slope = `aim`. It is a continuous function of what was measured, not
    a halving, so nearby meshes take nearly the same steps.
    """

    def __init__(
        self,
        problem: Any,
        step: float | None,
        aim: float = 0.7,
        slope: Callable[[Vector, Vector], float] = lipschitz_slope,
    ) -> None:
        self._problem, self._step, self._fixed = problem, step or 1.0, step is not None
        self._aim, self._slope, self._non_finite, self._searching = aim, slope, 0, True

    def __call__(self, x: Vector, value: Vector) -> Trial:
        if self._fixed:
            y = self._problem.prox(x - self._step * value, self._step)
            return Trial(y, self._problem.operator(y), self._step)
        for _ in range(100):
            step = self._step
            y = self._problem.prox(x - step * value, step)
            trial = Trial(y, guarded(self._problem.operator, y), step)
            move = y - x
            product = step * self._slope(move, trial.value - value) if move.norm() else 0.0
            if not math.isfinite(product):
                if not math.isfinite(trial.value.norm()):
                    self._non_finite += 1
                    if self._non_finite > NON_FINITE_TRIALS or move.norm() < 1e-12 * x.norm():
                        raise NotFiniteError
                product = math.inf
            # Until a step first comes near its limit, the units of F are unknown and growth is quick.
            self._searching &= product < self._aim / 2
            growth = 10.0 if self._searching else 2.0 if product < self._aim / 10 else 1.1
            self._step = min(step * min(growth, max(self._aim / (product or 1e-300), 0.1)), 1e100)
            if product <= 0.95:
                break
        return trial


def guarded(F: Callable[[Vector], Vector], x: Vector) -> Vector:
    """F at a trial point, with Python's own overflow read as NaN."""
    try:
        return F(x)
    except (OverflowError, ZeroDivisionError):
        return math.nan * x
