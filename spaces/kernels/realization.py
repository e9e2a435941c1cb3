"""Dense matrices held as sparse pieces, so that sums and products of them can still be factorised."""

from __future__ import annotations

from dataclasses import dataclass

import scipy.sparse as sp

from hilbertvi.spaces.validation import Matrix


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

    def scaled(self, factor: float) -> Realization:
        return Realization(factor * self.D, factor * self.E, self.A, self.B)

    def transposed(self) -> Realization:
        return Realization(self.D.T, self.B.T, self.A.T, self.E.T)

    def __add__(self, other: Realization) -> Realization:
        return Realization(
            self.D + other.D,
            _blocks([[self.E, other.E]]),
            _blocks([[self.A, None], [None, other.A]]),
            _blocks([[self.B], [other.B]]),
        )

    def __matmul__(self, inner: Realization) -> Realization:
        return Realization(
            self.D @ inner.D,
            _blocks([[self.E, self.D @ inner.E]]),
            _blocks([[self.A, -(self.B @ inner.E)], [None, inner.A]]),
            _blocks([[self.B @ inner.D], [inner.B]]),
        )

    def inverse(self) -> Realization:
        """Its A is the system for the argument and the states together."""
        system = _blocks([[self.D, self.E], [self.B, -self.A]])
        system.eliminate_zeros()
        pick = sp.eye_array(self.D.shape[0], system.shape[0], format="csr")
        return Realization(sp.csr_array(self.D.shape), pick, system, pick.T)


def _blocks(rows: list[list[Matrix]]) -> Matrix:
    return sp.block_array(rows, format="csr")
