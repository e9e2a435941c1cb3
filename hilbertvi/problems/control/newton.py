"""Newton's method for a state equation."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hilbertvi.problems.control.components import Map
from hilbertvi.spaces.kernels.linear.factorization import SingularMatrixError
from hilbertvi.spaces.validation import Array

NEGLIGIBLE, SETTLED = 1e-13, 1e-10  # of the state: a step that need not be taken, and a correction that ends the search
SHORTEST = 1e-10
NOISE_PROBE, NOISE_MARGIN = 1e-14, 100
LINEAR, FAR_FROM_LINEAR = 1e-3, 10  # misfits of a linearisation, as shares of the change that it predicts
LOST_IN_ROUNDING = 1e-12  # of the largest component. One below it may be nothing but the rounding of the others.


class _Found(NamedTuple):
    y: Array
    last_correction: Array
    solve: Map


def damped_newton(
    residual: Map, solver_at: Callable[[Array], Map], y: Array, sizes: Map, most_steps: int = 100
) -> Array | None:
    """None if it fails. `sizes` gives the largest entry of each component, since each may have units of its own.

    The large components settle first. It then goes on for the smaller ones, which they have hidden.
    """
    watched = np.ones(len(sizes(y)), bool)

    def size_of(v: Array) -> float:
        return float(sizes(v)[watched].max())

    while watched.any():
        found = _search(residual, solver_at, y, size_of, most_steps)
        if found is None:
            is_noise = not watched.all() and size_of(y) <= LOST_IN_ROUNDING * sizes(y).max()
            return y if is_noise else None
        y, left = found.y, sizes(found.last_correction)
        watched[np.where(watched, sizes(y), -1).argmax()] = False
        watched &= left > SETTLED * sizes(y)
        if watched.any():
            watched &= left > NOISE_MARGIN * sizes(found.solve(_rounding(residual, y)))
    return y


def _rounding(residual: Map, y: Array) -> Array:
    """A sample of that in the residual, as a second difference over a tiny distance."""
    move = NOISE_PROBE * np.random.default_rng(0).standard_normal(len(y)) * y
    return residual(y + move) + residual(y - move) - 2 * residual(y)


def _search(
    residual: Map, solver_at: Callable[[Array], Map], y: Array, size_of: Callable[[Array], float], most_steps: int
) -> _Found | None:
    """Damped so that the next correction, with the same matrix, is smaller than this one."""
    rounding = 1e-16 * size_of(y)  # of the first guess, without which a zero state is never reached
    try:
        value = residual(y)
        for _ in range(most_steps):
            if not np.isfinite(value).all():
                return None
            solve = solver_at(y)
            step, length = solve(value), 1.0
            if not (size := size_of(step)) > max(NEGLIGIBLE * size_of(y), rounding):
                return _Found(y - step, step, solve) if np.isfinite(step).all() else None
            while True:
                trial = y - length * step
                following = solve(value := residual(trial))
                if size_of(following) <= SETTLED * size_of(trial) < np.inf:
                    return _Found(trial - following, following, solve)
                if size_of(following) <= (1 - length / 4) * size:
                    break
                if length == 1 and _is_noise(residual, solve, y, step, size_of):
                    return _Found(trial, 0 * step, solve)
                if (length := length / 2) < SHORTEST:
                    return None
            y = trial
    except SingularMatrixError:
        pass
    return None


def _is_noise(residual: Map, solve: Map, y: Array, step: Array, size_of: Callable[[Array], float]) -> bool:
    """Whether the linearisation fails over a part of the step, but holds far beyond it.

    So it is for (1 + y)⁴ − 1 at a tiny y, whose rounding is that of the 1 and not of y.
    """

    def misfit(length: float) -> float:
        return size_of(solve(residual(y - length * step)) - (1 - length) * step) / (length * size_of(step))

    if misfit(1e-5) <= LINEAR:
        return False
    for length in 10.0 ** np.arange(4, 60, 4):
        if not LINEAR < (found := misfit(length)) < FAR_FROM_LINEAR:
            return found <= LINEAR
    return False
