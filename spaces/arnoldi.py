"""A Krylov space that shows how a solution depends on each singular value that the right side reaches."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hilbertvi.spaces.krylov import BASIS_ENTRIES, Map
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array

MAX_STEPS = 300  # each adds a basis vector, against which all later ones are orthogonalised
MIN_STEPS = 30  # allowed however large the vectors are
BREAKDOWN = 1e-14  # of a new vector, below which what is left of it is rounding
WINDOW = 10  # steps over which a residual that hardly falls counts as stagnant


class SingularTriplets(NamedTuple):
    """A maps each column of `right` to its `sigma` times that of `left`, in coordinates of the basis.

    The right side is the sum of `components` times the left vectors, and of a part of length `outside`.
    """

    sigma: Array
    right: Array
    left: Array
    components: Array
    outside: float


class Arnoldi:
    """The Krylov space of A and b. `residual` is the least ‖Ax − b‖ in it, or NaN if A gave NaN."""

    def __init__(self, A: Map, b: Vector, max_steps: int | None = None) -> None:
        self._A, self._size, self._basis = A, b.norm(), b.space.new_stack()
        self._basis.append(b / self._size)
        self._most = max_steps or min(MAX_STEPS, max(MIN_STEPS, BASIS_ENTRIES // (b.space.dim or 1)))
        self._matrix = np.zeros((self._most + 1, self._most))
        self._left_null = np.ones(self._most + 1)  # of the Hessenberg matrix; its length gives the residual
        self._residuals, self.steps = [self._size], 0

    @property
    def residual(self) -> float:
        return self._residuals[-1]

    def extend(self, goal: float, noise_floor: float, max_steps: int = MAX_STEPS) -> None:
        """Until the residual meets the goal, or stagnates with a singular value below the floor."""
        while self.residual > goal and self.steps < min(max_steps, self._most):
            self._step()
            stagnant = self.steps % WINDOW == 0 and self.residual > 0.9 * self._residuals[-WINDOW]
            if stagnant and self.triplets().sigma[-1] < noise_floor:
                break

    def _step(self) -> None:
        k, v = self.steps, self._A(self._basis[self.steps])
        column = np.zeros(k + 1)
        for _ in range(2):  # the second pass restores what cancellation cost
            overlaps = self._basis.inners(v)
            column, v = column + overlaps, v - self._basis.combine(overlaps)
        self.steps, remainder = k + 1, v.norm()
        self._matrix[: k + 1, k] = column
        if not math.isfinite(remainder):
            self._residuals.append(math.nan)
        elif remainder <= BREAKDOWN * np.linalg.norm(column) or self.steps == v.space.dim:
            self._residuals.append(0.0)
        else:
            self._matrix[k + 1, k] = remainder
            self._basis.append(v / remainder)
            self._left_null[k + 1] = -self._left_null[: k + 1] @ column / remainder
            self._residuals.append(self._size / float(np.linalg.norm(self._left_null[: k + 2])))

    def triplets(self) -> SingularTriplets:
        """The singular modes of the projected matrix, in order of falling singular value."""
        left, sigma, right = np.linalg.svd(self._matrix[: len(self._basis), : self.steps])
        reached, outside = self._size * left[0, : self.steps], self._size * left[0, self.steps :]
        return SingularTriplets(sigma, right.T, left, reached, float(np.linalg.norm(outside)))

    def vector(self, coordinates: Array) -> Vector:
        return self._basis.combine(np.pad(coordinates, (0, len(self._basis) - len(coordinates))))
