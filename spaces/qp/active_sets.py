"""The box kernel: an active-set method for lower ≤ x ≤ upper, with Ax − b + Σ l1_weightsᵢ|xᵢ| pushing only on bounds.

Each step is a few projected Jacobi sweeps, which move the free boundary, and a Newton step for the free unknowns. It
sees the matrix through `BoxMatrix` alone, so the arrays may be one process's part of distributed vectors.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from hilbertvi.spaces.linalg.factorization import SingularMatrixError
from hilbertvi.spaces.linalg.rigid import settled
from hilbertvi.spaces.validation import EPS, Array

SWEEPS = 4  # before the first step, and up to six times as many later. One costs a tenth of a multigrid solve.
STEPS_WITHOUT_SEARCH = 10  # full steps settle within so many unless they cycle, as they can without an M-matrix


class BlockSolver(Protocol):
    @property
    def iterations(self) -> int: ...

    def solve(self, rhs: Array, rtol: float, atol: float) -> Array:
        """For the free unknowns. `atol` is in the energy norm. Raises SingularMatrixError."""


class BoxMatrix(Protocol):
    """A matrix with a positive definite symmetric part, and the reductions over all processes."""

    @property
    def diagonal(self) -> Array: ...

    @property
    def damping(self) -> Array:
        """The step lengths of a Jacobi sweep."""

    @property
    def is_iterative(self) -> bool:
        """Whether a rough solve costs less than an exact one."""

    def multiply(self, x: Array) -> Array: ...

    def magnitudes_times(self, x: Array) -> Array: ...

    def sum(self, values: list[float]) -> list[float]: ...

    def min(self, value: float) -> float: ...

    def block(self, free: Array) -> BlockSolver: ...


M = TypeVar("M", bound=BoxMatrix)


class Solution(NamedTuple):
    """`steps` and `iterations` count the Newton steps and the linear solver's iterations."""

    x: Array
    free: Array
    steps: int
    iterations: int


@dataclass(frozen=True)
class BoxProblem(Generic[M]):
    matrix: M
    b: Array
    lower: Array
    upper: Array
    l1_weights: Array | None = None
    motions: Array | None = None  # in columns, the rigid motions of a body that only its bounds hold

    def active_sets(
        self, x: Array, rtol: float, max_steps: int, relative: float = 0.0, reach: float = math.inf
    ) -> Solution | None:
        """From a guess. It is None if the sets do not settle, or the first step is over `reach` times as long as x.

        It ends at an error of `rtol` times x, or `relative` times the first step, in the energy norm.
        """
        A, x, free = self.matrix, x.clip(self.lower, self.upper), None
        if self._any(~(A.diagonal > 0)):
            raise SingularMatrixError("the matrix is not positive definite")
        iterations, first, unsolved, noise = 0, 0.0, math.inf, self._rounding(x)
        for steps in range(max_steps + 1):
            gradient = A.multiply(x) - self.b
            excess = np.maximum(np.abs(self._reduced(x, gradient)) - noise, 0)
            sums = A.sum([(excess**2 / A.diagonal).sum(), x @ (gradient + self.b), x * x @ A.diagonal])
            error, size = math.sqrt(sums[0]), math.sqrt(abs(sums[1]) + EPS * sums[2])
            target = max(rtol * size, relative * first)
            if free is not None and error <= target and unsolved <= target:
                return Solution(x, free, steps, iterations)
            if steps == max_steps or not math.isfinite(error):
                break
            for _ in range(SWEEPS * min(steps + 1, 6) if A.is_iterative and error > target else 0):
                gradient *= A.damping
                x = self.prox(np.subtract(x, gradient, out=gradient), A.damping)
                gradient = A.multiply(x)
                gradient -= self.b
            previous, noise = free, self._rounding(x)
            free = ~active(x, gradient, noise, self.lower, self.upper, self.l1_weights)
            if self.motions is not None:
                x, free = settled(self.motions, x, gradient, free, self.lower, self.upper)
                gradient = A.multiply(x) - self.b
            # While the active set still changes, two digits are enough.
            is_rough = A.is_iterative and (previous is None or self._any(previous != free))
            reduced, move = self._reduced(x, gradient), np.zeros(len(x))
            try:
                block = A.block(free)
                before = block.iterations
                move[free] = block.solve(-reduced[free], 1e-2 if is_rough else 1e-14, 0.5 * target)
            except SingularMatrixError:
                break
            length, count = math.sqrt(abs(A.sum([float(move @ reduced)])[0])), block.iterations - before
            iterations, first = iterations + count, first or length
            if first > reach * size:
                break
            x, is_whole = self._advanced(x, move, gradient, reduced, steps >= STEPS_WITHOUT_SEARCH)
            unsolved = length if not is_whole else 1e-2 * length if is_rough and count > 1 else 0.0
        return None

    def prox(self, y: Array, step: Array) -> Array:
        """Node by node. It overwrites y."""
        if self.l1_weights is not None:
            y -= y.clip(-step * self.l1_weights, step * self.l1_weights)
        return np.minimum(np.maximum(y, self.lower, out=y), self.upper, out=y)

    def _advanced(self, x: Array, move: Array, gradient: Array, reduced: Array, searches: bool) -> tuple[Array, bool]:
        """The step, cut off at the bounds and at zero under an L¹ term, and whether it has its full length.

        A search halves it until it lowers the energy, but not below the length at which it first meets a bound.
        """
        A, lower, upper, weights = self.matrix, self.lower, self.upper, self.l1_weights
        if weights is not None:
            side = np.where(x == 0, -reduced, x) * (weights > 0)
            lower, upper = np.where(side > 0, lower.clip(0), lower), np.where(side < 0, upper.clip(None, 0), upper)
        whole = (x + move).clip(lower, upper)
        if not (searches or weights is not None) or not self._any(is_cut := whole != x + move):
            return whole, True

        def rise(point: Array) -> float:
            of_term = 0.0 if weights is None else weights @ (np.abs(point) - np.abs(x))
            return A.sum([(point - x) @ (gradient + A.multiply(point - x) / 2) + of_term])[0]

        best, least, length = whole, rise(whole), 1.0
        stops = (whole - x)[is_cut] / move[is_cut]
        first_stop = (1 + 1e-12) * A.min(stops[stops > 0].min(initial=1.0))
        while length > max(first_stop, 1e-4):
            point = (x + (length := max(length / 2, first_stop)) * move).clip(lower, upper)
            if (found := rise(point)) >= least and least < 0:
                break
            best, least = (point, found) if found < least else (best, least)
        return best, best is whole

    def _reduced(self, x: Array, gradient: Array) -> Array:
        return reduced_gradient(x, gradient, self.lower, self.upper, self.l1_weights)

    def _rounding(self, x: Array) -> Array:
        return 8 * EPS * (self.matrix.magnitudes_times(np.abs(x)) + np.abs(self.b))

    def _any(self, flags: Array) -> bool:
        return self.matrix.sum([float(flags.any())])[0] > 0


def subdifferential(x: Array, lower: Array, upper: Array, l1_weights: Array | None) -> tuple[Array, Array]:
    """At each node, the least and the greatest multiplier that the bounds and the L¹ term allow."""
    w = l1_weights
    low, high = (0.0, 0.0) if w is None else (np.where(x > 0, w, -w), np.where(x < 0, -w, w))
    return np.where(x <= lower, -np.inf, low), np.where(x >= upper, np.inf, high)


def reduced_gradient(x: Array, gradient: Array, lower: Array, upper: Array, l1_weights: Array | None) -> Array:
    """What is left of the gradient once the multipliers have cancelled all they can."""
    return gradient + (-gradient).clip(*subdifferential(x, lower, upper, l1_weights))


def active(x: Array, gradient: Array, noise: Array, lower: Array, upper: Array, l1_weights: Array | None) -> Array:
    """The strictly active nodes. One with no multiplier stays free, or it would be released a layer at a time."""
    low, high = subdifferential(x, lower, upper, l1_weights)
    return (low + noise < -gradient) & (-gradient < high - noise)
