"""Large affine variational inequalities on a box, with an optional term Σ kinksᵢ|xᵢ|.

From a cold start, active sets move a free boundary by one cell a step. So the start comes from the same
problem on a coarser level, and each step is followed by pointwise sweeps that move the boundary further.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hilbertvi.spaces.kernels.bounds.active_set import solve_on_box
from hilbertvi.spaces.kernels.linear.factorization import SingularMatrixError
from hilbertvi.spaces.kernels.linear.hierarchy import GalerkinLevel
from hilbertvi.spaces.kernels.linear.layout import Layout
from hilbertvi.spaces.kernels.linear.plan import is_mass_like, suits_iteration
from hilbertvi.spaces.kernels.linear.solver import LinearSolver, block_solver
from hilbertvi.spaces.validation import EPS, Array, Matrix

MOST_STEPS = 40
STEPS_FROM_A_GUESS, FAR_GUESS = 6, 0.1  # a guess is dropped for a coarser level after so many, or so long a step
SWEEPS = 4
COARSE_ACCURACY = 1e-2  # of the correction that a level makes to its start


class Solution(NamedTuple):
    """`steps` and `iterations` count the Newton steps and the linear solver's iterations on the finest level.

    `solver` is that of the free block, if one is at hand.
    """

    x: Array
    free: Array
    steps: int
    iterations: int
    solver: LinearSolver | None = None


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

    def solve(self, guess: Array | None = None, rtol: float = 1e-13) -> Solution:
        """Raises SingularMatrixError."""
        if not (self.A.diagonal() > 0).all():
            raise SingularMatrixError("the matrix is not positive definite")
        iterative = suits_iteration(self.A, self.layout) and self.layout.near_null is None
        nested = (iterative or bool(self.layout.coarsenings)) and not is_mass_like(self.A)
        level = GalerkinLevel(self.A, self.layout.coarsenings) if nested else None
        if guess is not None:
            with contextlib.suppress(_UnsettledError):
                return self._newton(level, guess, rtol, 0.0, STEPS_FROM_A_GUESS if nested else MOST_STEPS)
        return self._from_coarser(level, rtol, 0.0)

    def _from_coarser(self, level: GalerkinLevel | None, rtol: float, relative: float) -> Solution:
        guess = np.zeros(len(self.b))
        if level is not None and level.coarsening is not None:
            prolongation, nodes = level.coarsening
            coarse = replace(
                self,
                A=level.coarser.matrix,
                b=level.restriction @ self.b,
                lower=self.lower[nodes],
                upper=self.upper[nodes],
                kinks=None if self.kinks is None else level.restriction @ self.kinks,
                layout=self.layout.at(nodes),
            )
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

    def _newton(self, level: GalerkinLevel | None, x: Array, rtol: float, relative: float, limit: int) -> Solution:
        A, diagonal = self.A if level is None else level.matrix, self.A.diagonal()
        layout = self.layout._replace(coarsenings=level.coarsenings() if level and self.layout.suits_multigrid else ())
        magnitudes = abs(A)
        damping = 1.4 / np.maximum(magnitudes @ np.ones(len(x)), 1.4 * diagonal)
        x = x.clip(self.lower, self.upper)
        solver: LinearSolver | None = None
        free, iterations, target, solved_to, first = np.zeros(0, bool), 0, 0.0, math.inf, 0.0
        for steps in range(limit + 1):
            force = A @ x - self.b
            if not steps:
                noise = 8 * EPS * (magnitudes @ np.abs(x) + np.abs(self.b))
            reduced = self.reduced_force(x, force)
            error = math.sqrt((np.maximum(np.abs(reduced) - noise, 0) ** 2 / diagonal).sum())
            size = math.sqrt(abs(x @ (force + self.b)) + EPS * (x * x) @ diagonal)
            target = max(rtol * size, relative * first)
            if error <= target and solved_to <= target:
                return Solution(x, free, steps, iterations, solver)
            if steps == limit or not math.isfinite(error):
                break
            for _ in range(SWEEPS * min(steps + 1, 6) if level and error > target else 0):
                x = self._pointwise(x - damping * force, damping)
                force = A @ x - self.b
            reduced, noise = self.reduced_force(x, force), 8 * EPS * (magnitudes @ np.abs(x) + np.abs(self.b))
            # An unknown that rests on a bound with no force stays free, or it would be released a layer at a time.
            previous, free = free, ~(self._held(x, force, noise) | (self.lower == self.upper))
            settled = np.array_equal(previous, free)
            try:
                if solver is None or not settled:
                    solver = block_solver(A, free, self.symmetric, layout, once=True)
                before, loose = solver.iterations, 0.0 if settled or level is None else 1e-2
                step = solver.solve(-reduced[free], rtol=max(loose, 1e-14), atol=0.5 * target)
            except SingularMatrixError:
                break
            length = math.sqrt(abs(step @ reduced[free]))
            iterations += solver.iterations - before
            first = first or length
            if limit == STEPS_FROM_A_GUESS and first > FAR_GUESS * size:
                break
            solved_to = 0.0 if solver.iterations - before <= 1 else loose * length
            if solver.gave_up_on_coarsenings:
                layout = layout._replace(coarsenings=())
            moved = x.copy()
            moved[free] += step
            if self.kinks is not None:
                moved[(self.kinks > 0) & (moved * np.where(x == 0, -reduced, x) < 0)] = 0
            x = moved.clip(self.lower, self.upper)
        raise _UnsettledError

    def _pointwise(self, y: Array, step: Array) -> Array:
        if self.kinks is not None:
            y = y - y.clip(-step * self.kinks, step * self.kinks)
        return y.clip(self.lower, self.upper)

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
