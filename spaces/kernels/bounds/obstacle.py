"""Large affine variational inequalities on a box, with an optional term Σ kinksᵢ|xᵢ|.

From a cold start, active sets move a free boundary by one cell a step. So the start comes from the same
problem on a coarser level, and each step is followed by pointwise sweeps that move the boundary further.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hilbertvi.spaces.kernels.bounds.active_set import solve_on_box
from hilbertvi.spaces.kernels.bounds.levels import Level
from hilbertvi.spaces.kernels.linear.factorization import SingularMatrixError
from hilbertvi.spaces.kernels.linear.hierarchy import places_in
from hilbertvi.spaces.kernels.linear.layout import Layout
from hilbertvi.spaces.kernels.linear.rigid import settled
from hilbertvi.spaces.validation import EPS, Array, Matrix, present

MOST_STEPS = 40
STEPS_FROM_A_GUESS, FAR_GUESS = 6, 0.1  # a guess is dropped for a coarser level after so many, or so long a step
STEPS_WITHOUT_SEARCH, SHORTEST = 10, 1e-4
SWEEPS = 4
COARSE_ACCURACY = 1e-2  # of the correction that a level makes to its start


class Solution(NamedTuple):
    """`steps` and `iterations` count the Newton steps and the linear solver's iterations on the finest level.

    `respond` maps forces on all unknowns to the change of the free ones, to a given accuracy, if that is at hand.
    """

    x: Array
    free: Array
    steps: int
    iterations: int
    respond: Callable[[Array, float], Array] | None = None

    def numbered_back(self, level: Level) -> Solution:
        respond = level.responder(self.free)
        if (order := level.order) is None:
            return self._replace(respond=respond)
        back = places_in(order)
        return self._replace(
            x=self.x[back], free=self.free[back], respond=lambda f, rtol: respond(f[order], rtol)[back]
        )


@dataclass(frozen=True)
class Obstacle:
    """Ax − b + kinks·sign(x) pushes only against bounds. A may be nonsymmetric."""

    A: Matrix
    b: Array
    lower: Array
    upper: Array
    kinks: Array | None
    symmetric: bool
    layout: Layout
    motions: Array | None = None  # in columns, those of a body that only its bounds hold

    def solve(self, guess: Array | None = None, rtol: float = 1e-13) -> Solution:
        """Raises SingularMatrixError."""
        level = Level.of(self.A, self.symmetric, self.layout)
        if not (level.diagonal > 0).all():
            raise SingularMatrixError("the matrix is not positive definite")
        guess = guess if guess is None or level.order is None else guess[level.order]
        return self.renumbered(level).on_level(level, guess, rtol).numbered_back(level)

    def renumbered(self, level: Level) -> Obstacle:
        into = slice(None) if level.order is None else level.order
        kinks = None if self.kinks is None else self.kinks[into]
        motions = None if self.motions is None else self.motions[into]
        bounds = self.lower[into], self.upper[into]
        return Obstacle(level.A, self.b[into], *bounds, kinks, self.symmetric, self.layout, motions)

    def on_level(self, level: Level, guess: Array | None, rtol: float) -> Solution:
        if guess is not None:
            with contextlib.suppress(_UnsettledError):
                return self._newton(level, guess, rtol, 0.0, STEPS_FROM_A_GUESS if level.galerkin else MOST_STEPS)
        return self._from_coarser(level, rtol, 0.0)

    def coarser(self, level: Level) -> Obstacle:
        galerkin = present(level.galerkin)
        restriction, nodes = galerkin.restriction, present(galerkin.coarsening).nodes
        kinks = None if self.kinks is None else np.maximum(restriction @ self.kinks, 0)
        bounds = self.lower[nodes], self.upper[nodes]
        motions = None if self.motions is None else self.motions[nodes]
        A, b = galerkin.coarser.matrix, restriction @ self.b
        return Obstacle(A, b, *bounds, kinks, self.symmetric, self.layout, motions)

    def _from_coarser(self, level: Level, rtol: float, relative: float) -> Solution:
        guess = np.zeros(len(self.b))
        if level.coarser is not None:
            prolongation, coarse = present(present(level.galerkin).coarsening).prolongation, self.coarser(level)
            with contextlib.suppress(SingularMatrixError):
                found = coarse._from_coarser(level.coarser, rtol, COARSE_ACCURACY)
                guess = prolongation @ found.x
                # Interpolation lifts a function off a curved obstacle, so contact is carried over by itself.
                for own, other in ((self.lower, coarse.lower), (self.upper, coarse.upper)):
                    touching = prolongation @ (~found.free & (found.x == other)) > 0.99
                    guess = np.where(touching & np.isfinite(own), own, guess)
        else:
            relative = 0.0  # from zero the first step can be any length, so it is no measure of what is left
        try:
            return self._newton(level, guess, rtol, relative, MOST_STEPS)
        except _UnsettledError:
            return self._by_interior_points()

    def _newton(self, level: Level, x: Array, rtol: float, relative: float, limit: int) -> Solution:
        A, diagonal, nested = level.A, level.diagonal, level.galerkin is not None
        rounding = lambda x: 8 * EPS * (level.magnitudes @ np.abs(x) + np.abs(self.b))
        x, pinned = x.clip(self.lower, self.upper), self.lower == self.upper
        free = np.zeros(0, bool)
        iterations = 0
        target = 0.0
        solved_to = math.inf
        first = 0.0
        noise = rounding(x)
        for steps in range(limit + 1):
            force = A @ x - self.b
            reduced = self.reduced_force(x, force)
            error = math.sqrt((np.maximum(np.abs(reduced) - noise, 0) ** 2 / diagonal).sum())
            size = math.sqrt(abs(x @ (force + self.b)) + EPS * (x * x) @ diagonal)
            target = max(rtol * size, relative * first)
            if error <= target and solved_to <= target:
                return Solution(x, free, steps, iterations)
            if steps == limit or not math.isfinite(error):
                break
            for _ in range(SWEEPS * min(steps + 1, 6) if nested and error > target else 0):
                force *= level.damping
                x = self._pointwise(np.subtract(x, force, out=force), level.damping)
                force = A @ x
                force -= self.b
            reduced, noise = self.reduced_force(x, force), rounding(x)
            # An unknown that rests on a bound with no force stays free, or it would be released a layer at a time.
            previous, free = free, ~(self._held(x, force, noise) | pinned)
            if self.motions is not None:
                x, free = settled(self.motions, x, force, free, self.lower, self.upper)
                reduced = self.reduced_force(x, force := A @ x - self.b)
            loose = 0.0 if np.array_equal(previous, free) or not nested else 1e-2
            try:
                block = level.block(free)
                before = block.iterations
                step = block.solve(-reduced[free], max(loose, 1e-14), 0.5 * target)
            except SingularMatrixError:
                level.last_block = None
                break
            length = math.sqrt(abs(step @ reduced[free]))
            iterations += block.iterations - before
            first = first or length
            if limit == STEPS_FROM_A_GUESS and first > FAR_GUESS * size:
                break
            solved_to = 0.0 if block.iterations - before <= 1 else loose * length
            move = np.zeros(len(x))
            move[free] = step
            careful = self.kinks is not None or steps >= STEPS_WITHOUT_SEARCH
            x, is_whole = self._advanced(x, move, force, reduced, careful)
            solved_to = solved_to if is_whole else length
        raise _UnsettledError

    def _advanced(self, x: Array, move: Array, force: Array, reduced: Array, careful: bool) -> tuple[Array, bool]:
        """The step, cut off at bounds and kinks, and whether it is the whole one.

        A `careful` step is shortened until it lowers the energy, without which active sets can go round in circles.
        """
        lower, upper = self.lower, self.upper
        if self.kinks is not None:
            side = np.where(x == 0, -reduced, x) * (self.kinks > 0)
            lower = np.where(side > 0, lower.clip(0), lower)
            upper = np.where(side < 0, upper.clip(None, 0), upper)
        whole = (x + move).clip(lower, upper)
        if not careful or np.array_equal(whole, x + move):
            return whole, True

        def rise(point: Array) -> float:
            d = point - x
            kinked = 0.0 if self.kinks is None else self.kinks @ (np.abs(point) - np.abs(x))
            return float(d @ (force + self.A @ d / 2) + kinked)

        best, least, length = whole, rise(whole), 1.0
        reach = ((whole - x) / np.where(move == 0, 1, move))[whole != x + move]
        first_stop = (1 + 1e-12) * reach[reach > 0].min(initial=1.0)
        while length > max(first_stop, SHORTEST):
            point = (x + (length := max(length / 2, first_stop)) * move).clip(lower, upper)
            if (found := rise(point)) >= least and least < 0:
                break
            best, least = (point, found) if found < least else (best, least)
        return best, best is whole

    def _pointwise(self, y: Array, step: Array) -> Array:
        if self.kinks is not None:
            y = y - y.clip(-step * self.kinks, step * self.kinks)
        return np.minimum(np.maximum(y, self.lower, out=y), self.upper, out=y)

    def reduced_force(self, x: Array, force: Array) -> Array:
        return reduced_force(x, force, self.lower, self.upper, self.kinks)

    def _held(self, x: Array, force: Array, noise: Array) -> Array:
        low, high = resistance(x, self.lower, self.upper, self.kinks)
        return (low + noise < -force) & (-force < high - noise)

    def _by_interior_points(self) -> Solution:
        A, b, lower, upper, n = self.A, self.b, self.lower, self.upper, len(self.b)
        if self.kinks is None:
            found = solve_on_box(A, b, lower, upper, np.zeros(n), self.symmetric)
            return Solution(found.x, found.state == 0, MOST_STEPS, 0)
        # x is its positive part less its negative part. Where there is no kink, the first takes all of it.
        split, parts = self.kinks > 0, sp.hstack([sp.eye_array(n), -sp.eye_array(n)], format="csr")
        least = np.append(np.where(split, lower.clip(0), lower), np.where(split, (-upper).clip(0), 0))
        most = np.append(np.where(split, upper.clip(0), upper), np.where(split, (-lower).clip(0), 0))
        doubled = parts.T @ A @ parts + sp.diags_array(1e-13 * np.tile(A.diagonal() * split, 2))
        found = solve_on_box(
            doubled, parts.T @ b - np.tile(self.kinks, 2), least, most, -np.ones(2 * n), self.symmetric
        )
        return Solution(parts @ found.x, (found.state == 0).reshape(2, n).any(axis=0), MOST_STEPS, 0)


class _UnsettledError(Exception):
    pass


def resistance(x: Array, lower: Array, upper: Array, kinks: Array | None) -> tuple[Array, Array]:
    """The least and the greatest force that the bounds and kinks can exert at x."""
    low, high = (0.0, 0.0) if kinks is None else (np.where(x > 0, kinks, -kinks), np.where(x < 0, -kinks, kinks))
    return np.where(x <= lower, -np.inf, low), np.where(x >= upper, np.inf, high)


def reduced_force(x: Array, force: Array, lower: Array, upper: Array, kinks: Array | None) -> Array:
    """What is left of a force once the bounds and kinks have resisted it."""
    return force + (-force).clip(*resistance(x, lower, upper, kinks))
