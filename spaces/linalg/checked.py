"""A user's strategy, whose answers are checked before they are used."""

from __future__ import annotations

import numbers

import numpy as np

from hilbertvi.spaces.linalg.strategy import LinearStrategy, LinearSystem, Solve
from hilbertvi.spaces.validation import EPS, Array

# Solvers measure their residuals in different norms, so one from outside is allowed this factor.
NORM_ALLOWANCE = 30


class Checked(LinearStrategy):
    """`accepted` counts its good answers, and `failures` says what was wrong with each bad one."""

    def __init__(self, strategy: LinearStrategy) -> None:
        self._strategy, self.accepted, self.failures = strategy, 0, list[str]()
        self.has_declined = False

    def __repr__(self) -> str:
        return repr(self._strategy)

    def suits(self, system: LinearSystem) -> bool:
        return self._strategy.suits(system)

    def prepare(self, system: LinearSystem) -> Solve | None:
        solve = self._strategy.prepare(system)
        if solve is None:
            self.has_declined = True
            return None
        magnitudes = abs(system.matrix)

        def checked(rhs: Array, rtol: float, atol: float) -> tuple[Array | None, int]:
            x, iterations = self._answer(solve, rhs, rtol, atol)
            if x is None:
                self.failures.append("it returned None")
                return None, iterations
            size, residual = np.linalg.norm(rhs), np.linalg.norm(system.matrix @ x - rhs)
            allowed = NORM_ALLOWANCE * (rtol * size + atol + EPS * np.linalg.norm(magnitudes @ np.abs(x)))
            if not residual <= min(allowed, max(size / 2, atol)):
                self.failures.append(f"its residual was above rtol = {rtol:.0e}")
                return None, iterations
            self.accepted += 1
            return x, iterations

        return checked

    def _answer(self, solve: Solve, rhs: Array, rtol: float, atol: float) -> tuple[Array | None, int]:
        rule = f"{self!r}.prepare must return a function of (rhs, rtol, atol) that returns (x, iterations)"
        try:
            answer: object = solve(rhs.copy(), rtol, atol)
        except TypeError as error:
            error.add_note(rule)
            raise
        if answer is None:
            return None, 0
        if not (isinstance(answer, tuple) and len(answer) == 2 and isinstance(answer[1], numbers.Integral)):
            raise TypeError(f"{rule}, with a whole number of iterations")
        if answer[0] is not None and getattr(answer[0], "shape", None) != rhs.shape:
            raise TypeError(f"{rule}, with x an array of shape {rhs.shape}")
        return answer[0], int(answer[1])
