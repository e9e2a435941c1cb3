"""Dense matrices held as sparse pieces, so that sums and products of them can still be factorised."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hilbertvi.spaces.linalg.factorization import Factorization
from hilbertvi.spaces.validation import Array, Matrix

MAX_FILL = 50  # how many times denser than its factors a product may be, before they are kept apart


@dataclass(frozen=True)
class Realization:
    """The matrix D + E A⁻¹ B with D, E, A, B sparse.

    A cumulative sum has a bidiagonal A, and a Riesz map has the Gram matrix. The form is closed
    under sums, products, transposes and inverses, at the price of more internal states.
    """

    D: Matrix
    E: Matrix
    A: Matrix
    B: Matrix

    @staticmethod
    def of(matrix: Matrix) -> Realization:
        m, n = matrix.shape
        return Realization(sp.csr_array(matrix), sp.csr_array((m, 0)), sp.csr_array((0, 0)), sp.csr_array((0, n)))

    @property
    def shape(self) -> tuple[int, int]:
        return self.D.shape

    @property
    def is_explicit(self) -> bool:
        """Whether the realisation has no states, so that D is the whole matrix."""
        return self.A.shape[0] == 0

    @cached_property
    def _states(self) -> Factorization:
        return Factorization(self.A)

    def multiply(self, a: Array, transposed: bool = False) -> Array:
        if self.is_explicit:
            return self.D.T @ a if transposed else self.D @ a
        if transposed:
            return self.D.T @ a + self.B.T @ self._states.solve(self.E.T @ a, True)
        return self.D @ a + self.E @ self._states.solve(self.B @ a)

    def scaled(self, factor: float) -> Realization:
        return Realization(factor * self.D, factor * self.E, self.A, self.B)

    def transposed(self) -> Realization:
        return Realization(self.D.T, self.B.T, self.A.T, self.E.T)

    def __add__(self, other: Realization) -> Realization:
        if self.is_explicit or other.is_explicit:
            with_states = other if self.is_explicit else self
            return Realization(self.D + other.D, with_states.E, with_states.A, with_states.B)
        return Realization(
            self.D + other.D,
            _blocks([[self.E, other.E]]),
            _blocks([[self.A, None], [None, other.A]]),
            _blocks([[self.B], [other.B]]),
        )

    def __matmul__(self, inner: Realization) -> Realization:
        if fills_in(self.D, inner.D):  # as KᵀK does if K has a dense row
            inner = inner._with_its_values_as_states()
        if self.is_explicit:
            return Realization(self.D @ inner.D, self.D @ inner.E, inner.A, inner.B)
        return Realization(
            self.D @ inner.D,
            _blocks([[self.E, self.D @ inner.E]]),
            _blocks([[self.A, -(self.B @ inner.E)], [None, inner.A]]),
            _blocks([[self.B @ inner.D], [inner.B]]),
        )

    def _with_its_values_as_states(self) -> Realization:
        identity = sp.eye_array(self.shape[0])
        return Realization(
            sp.csr_array(self.shape),
            _blocks([[identity, sp.csr_array(self.E.shape)]]),
            _blocks([[identity, -self.E], [None, self.A]]),
            _blocks([[self.D], [self.B]]),
        )

    def inverse(self) -> Realization:
        """The realisation of the inverse, whose A is the system for the argument and the states together."""
        system = _blocks([[self.D, self.E], [self.B, -self.A]])
        system.eliminate_zeros()
        pick = sp.eye_array(self.D.shape[0], system.shape[0], format="csr")
        return Realization(sp.csr_array(self.D.shape), pick, system, pick.T)


def stacked(parts: Sequence[Realization]) -> Realization:
    """One above the other."""
    D, B = (sp.vstack([getattr(part, name) for part in parts], format="csr") for name in "DB")
    return Realization(D, _diagonal_blocks(parts, "E"), _diagonal_blocks(parts, "A"), B)


def side_by_side(parts: Sequence[Realization]) -> Realization:
    """Down the diagonal."""
    return Realization(*(_diagonal_blocks(parts, name) for name in "DEAB"))


def _diagonal_blocks(parts: Sequence[Realization], name: str) -> Matrix:
    return sp.csr_array(sp.block_diag([getattr(part, name) for part in parts]))


def fills_in(left: Matrix, right: Matrix) -> bool:
    by_column = np.bincount(sp.csr_array(left).indices, minlength=left.shape[1]).astype(float)
    products = min(by_column @ np.diff(sp.csr_array(right).indptr), left.shape[0] * right.shape[1])
    return bool(products > MAX_FILL * (left.nnz + right.nnz))


def _blocks(rows: list[list[Matrix]]) -> Matrix:
    return sp.block_array(rows, format="csr")
