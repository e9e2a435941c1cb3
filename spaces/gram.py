"""Gram matrices, each kind with its own product and solve."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from hilbertvi.spaces.kernels.factorization import SingularMatrixError, is_symmetric
from hilbertvi.spaces.kernels.hierarchy import Level
from hilbertvi.spaces.kernels.linear_solver import Layout, LinearSolver, require_no_floating_part
from hilbertvi.spaces.kernels.realization import Realization
from hilbertvi.spaces.validation import Array, Matrix, real_array, real_matrix


class Gram(ABC):
    """A symmetric positive definite matrix M. `weights` is its diagonal if it has nothing else."""

    weights: Array | None = None
    matrix: Matrix

    @abstractmethod
    def apply(self, a: Array) -> Array: ...

    @abstractmethod
    def solve(self, b: Array) -> Array: ...

    def dot(self, a: Array, b: Array) -> float:
        return a.dot(self.apply(b))

    def dual_norm(self, b: Array) -> float:
        """√(b·M⁻¹b), to a few digits."""
        return math.sqrt(abs(b.dot(self.solve(b))))

    def inverse_realization(self) -> Realization:
        return Realization.of(self.matrix).inverse()


class DiagonalGram(Gram):
    weights: Array

    def __init__(self, weights: Array) -> None:
        self.weights = weights

    @cached_property
    def matrix(self) -> Matrix:
        return sp.diags_array(self.weights, format="csr")

    def apply(self, a: Array) -> Array:
        return self.weights * a

    def solve(self, b: Array) -> Array:
        return b / self.weights

    def inverse_realization(self) -> Realization:
        return Realization.of(sp.diags_array(1 / self.weights))


class IdentityGram(DiagonalGram):
    def __init__(self, n: int) -> None:
        super().__init__(np.broadcast_to(1.0, n))

    def dot(self, a: Array, b: Array) -> float:
        return a.dot(b)


class BlockGram(Gram):
    """Multiples of one small block down the diagonal."""

    def __init__(self, scales: Array, block: Array) -> None:
        self._scales, self._block, self._inverse = scales, block, np.linalg.inv(block)

    @cached_property
    def matrix(self) -> Matrix:
        return block_diagonal(self._scales, self._block)

    def apply(self, a: Array) -> Array:
        return (a.reshape(len(self._scales), -1) @ self._block * self._scales[:, None]).ravel()

    def solve(self, b: Array) -> Array:
        return (b.reshape(len(self._scales), -1) @ self._inverse / self._scales[:, None]).ravel()

    def inverse_realization(self) -> Realization:
        return Realization.of(block_diagonal(1 / self._scales, self._inverse))


class MatrixGram(Gram):
    """Any dense or sparse matrix. Its solver is set up once, when first needed."""

    def __init__(self, matrix: Matrix, layout: Layout = Layout()) -> None:  # noqa: B008
        self.matrix, self._layout = matrix, layout

    @cached_property
    def level(self) -> Level:
        return Level(self.matrix, self._layout.coarsenings)

    @cached_property
    def solver(self) -> LinearSolver:
        return LinearSolver(self.matrix, True, self._layout, level=self.level if sp.issparse(self.matrix) else None)

    def dual_norm(self, b: Array) -> float:
        return math.sqrt(abs(b.dot(self.solver.solve(b, rtol=1e-2))))

    def apply(self, a: Array) -> Array:
        return self.matrix @ a

    def solve(self, b: Array) -> Array:
        return self.solver.solve(b)


def block_diagonal(scales: Array, block: Array) -> Matrix:
    index = np.arange(len(scales) + 1)
    return sp.bsr_array((scales[:, None, None] * block, index[:-1], index)).tocsr()


def checked_gram(gram: Any, n: int) -> Gram:
    """A user's Gram matrix, or its diagonal."""
    if not sp.issparse(gram) and np.ndim(gram) == 1:
        gram = sp.diags_array(real_array("gram", gram))
    matrix = real_matrix("gram", gram, (n, n))
    if not is_symmetric(matrix):
        raise ValueError(
            "the Gram matrix is not symmetric, so it defines no inner product. Pass a symmetric positive "
            "definite matrix, such as (M + M.T) / 2 if the difference is only rounding."
        )
    diagonal = matrix.diagonal().copy()
    nonzeros = matrix.count_nonzero() if sp.issparse(matrix) else np.count_nonzero(matrix)
    if nonzeros == n and (diagonal > 0).all():
        return DiagonalGram(diagonal)
    result = MatrixGram(matrix)
    try:
        if sp.issparse(matrix):
            require_no_floating_part(matrix)
        result.solve(np.random.default_rng(0).standard_normal(n))  # fails on a direction of negative energy
    except SingularMatrixError:
        raise ValueError(
            "the Gram matrix is not positive definite, so it defines no inner product. If it is a "
            "stiffness matrix, add a mass matrix or remove the rows and columns of fixed unknowns."
        ) from None
    return result
