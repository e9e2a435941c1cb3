"""Symmetric matrices with the Frobenius product."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from hilbertvi.spaces.array_space import ArraySpace
from hilbertvi.spaces.gram import DiagonalGram
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, real_array, require_integer


class MatrixVector(Vector):
    __slots__ = ()

    @property
    def matrix(self) -> Array:
        matrix = np.zeros((self.space.order,) * 2)
        matrix[self.space._upper] = matrix.T[self.space._upper] = self.raw
        return matrix


class SymmetricMatrices(ArraySpace[MatrixVector]):
    """n × n, with the product trace(XY). ``space.vector(X)`` takes a matrix, and ``x.matrix`` gives it back.

    The coefficients are the upper triangle, row by row.
    """

    vector_type = MatrixVector

    def __init__(self, n: int) -> None:
        self.order = self.equality_key = require_integer("the order n", n, 1, 10_000)
        self._upper = rows, columns = np.triu_indices(self.order)
        self.dim, self.metric = len(rows), DiagonalGram(np.where(rows == columns, 1.0, 2.0))

    def checked_array(self, name: str, values: ArrayLike) -> Array:
        if np.shape(values) != (self.order, self.order):
            return super().checked_array(name, values)
        matrix = real_array(name, values)
        if not np.allclose(
            matrix,
            matrix.T,
            rtol=1e-12,
            atol=1e-14 * np.abs(matrix[np.isfinite(matrix)]).max(initial=0),
            equal_nan=True,
        ):
            raise ValueError(f"{name} is not symmetric; give (X + X.T) / 2")
        return matrix[self._upper]

    def riesz(self, derivative: ArrayLike) -> MatrixVector:
        """From partial derivatives by coefficient. A symmetric matrix of them is its own representer."""
        return self.vector(derivative) if np.ndim(derivative) == 2 else super().riesz(derivative)

    def __repr__(self) -> str:
        return f"SymmetricMatrices({self.order})"
