"""Newton's method for a state equation."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hilbertvi.spaces.kernels.linear.factorization import SingularMatrixError
from hilbertvi.spaces.validation import Array

Solve = Callable[[Array], Array]


def damped_newton(
    residual: Callable[[Array], Array], solver_at: Callable[[Array], Solve], y: Array, most_steps: int = 100
) -> Array | None:
    """Damped so that the next correction, with the same matrix, is smaller than this one. None if that fails."""
    rounding = 1e-16 * np.abs(y).max()  # of the first guess, without which a zero state is never reached
    try:
        value = residual(y)
        for _ in range(most_steps):
            if not np.isfinite(value).all():
                return None
            solve = solver_at(y)
            step, length = solve(value), 1.0
            if not (size := np.abs(step).max()) > max(1e-13 * np.abs(y).max(), rounding):
                return y if np.isfinite(size) else None
            while True:
                trial = y - length * step
                following = solve(value := residual(trial))
                if np.abs(following).max() <= 1e-10 * np.abs(trial).max() < np.inf:
                    return trial - following
                if np.abs(following).max() <= (1 - length / 4) * size:
                    break
                if (length := length / 2) < 1e-10:
                    return None
            y = trial
    except SingularMatrixError:
        pass
    return None
