"""Constraints that are a list of rows, each in units of its own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hilbertvi.spaces.array_space import Euclidean
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.operators.matrix import Rebased
from hilbertvi.spaces.operators.probing import row_lengths
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.sets.splitting import Constraint
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, Matrix

# A row whose own terms vanish is measured against this fraction of what it could reach, which is where rounding lies.
MIN_FRACTION = 1e-5


@dataclass(eq=False, kw_only=True)
class Rows(Constraint):
    """The target is a box, in an inner product that gives every row the length one."""

    target: Box
    lengths: Array
    magnitudes: Matrix | None

    def worst_violation(self, x: Vector, image: Vector, length: float) -> float:
        excess = np.maximum(self.target.lower_values - image.raw, image.raw - self.target.upper_values)
        sizes = self.lengths * length
        if self.magnitudes is not None:
            sizes = np.maximum(self.magnitudes @ np.abs(x.raw), MIN_FRACTION * sizes)
        violated = excess > 0
        return float((excess[violated] / np.maximum(sizes, excess)[violated]).max(initial=0))


def with_unit_rows(K: LinearOperator, low: Array, high: Array) -> Constraint:
    """low ≤ Kx ≤ high, so that rescaling a row changes nothing."""
    if (lengths := row_lengths(K)) is None:
        return Constraint(K, Box(K.codomain, low, high))
    lengths = np.where(lengths > 0, lengths, 1.0)
    rows, pieces = Euclidean(len(lengths), 1 / lengths**2), K.realization()
    magnitudes = abs(pieces.D) if pieces is not None and pieces.is_explicit else None

    def pull(multiplier: Vector) -> Vector:
        return K.adjoint(K.codomain.riesz(rows.dual(multiplier)))

    if pieces is None:  # the domain need not hold arrays
        rescaled = LinearOperator(K.domain, rows, lambda x: rows.wrap_raw(K(x).raw), pull)
    else:
        rescaled = Rebased(K, K.domain, rows)
    return Rows(operator=rescaled, target=Box(rows, low, high), lengths=lengths, magnitudes=magnitudes)
