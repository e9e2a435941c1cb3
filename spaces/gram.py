"""Gram matrices, each kind with its own product and solve."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator

from hilbertvi.spaces.linalg.factorization import SingularMatrixError, is_symmetric
from hilbertvi.spaces.linalg.iterations import conjugate_gradients, dot
from hilbertvi.spaces.linalg.layout import Layout
from hilbertvi.spaces.linalg.realization import Realization
from hilbertvi.spaces.linalg.rows import Rows
from hilbertvi.spaces.linalg.solver import LinearSolver, require_no_floating_part
from hilbertvi.spaces.validation import Array, Matrix, real_array, real_matrix

MAX_PROBED_COLUMNS = 20_000  # of a matrix that is known only by its products: each column costs one
BLOCK = 2**16  # a temporary of this length stays in the cache


class Gram(ABC):
    """A symmetric positive definite matrix M. `weights` is its diagonal if it has nothing else."""

    weights: Array | None = None
    matrix: Matrix

    @abstractmethod
    def apply(self, a: Array) -> Array: ...

    @abstractmethod
    def solve(self, b: Array) -> Array: ...

    def dot(self, a: Array, b: Array) -> float:
        return float(np.vdot(a, self.apply(b)))  # unlike dot, it does not warn of an overflow that `norm` mends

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

    def dot(self, a: Array, b: Array) -> float:
        if len(a) <= BLOCK:
            return np.vdot(a, self.weights * b)
        parts = (slice(start, start + BLOCK) for start in range(0, len(a), BLOCK))
        return sum(np.vdot(a[part], self.weights[part] * b[part]) for part in parts)

    def solve(self, b: Array) -> Array:
        return b / self.weights

    def inverse_realization(self) -> Realization:
        return Realization.of(sp.diags_array(1 / self.weights))


class IdentityGram(DiagonalGram):
    def __init__(self, n: int) -> None:
        super().__init__(np.broadcast_to(1.0, n))

    def dot(self, a: Array, b: Array) -> float:
        return float(np.vdot(a, b))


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


class VaryingBlockGram(Gram):
    """Small blocks down the diagonal, given in shape (blocks, n, n)."""

    def __init__(self, blocks: Array) -> None:
        self._blocks = blocks

    @cached_property
    def _inverse_factors(self) -> Array:
        """Of Cholesky's. The inverse of a block itself would lose twice as many digits."""
        roots = np.sqrt(self._blocks.diagonal(axis1=1, axis2=2))[:, None]
        return np.linalg.inv(np.linalg.cholesky(self._blocks / roots / roots.mT)) / roots

    @cached_property
    def matrix(self) -> Matrix:
        return block_diagonal(np.ones(len(self._blocks)), self._blocks)

    def apply(self, a: Array) -> Array:
        return np.einsum("cij,cj->ci", self._blocks, a.reshape(len(self._blocks), -1)).ravel()

    def solve(self, b: Array) -> Array:
        half = np.einsum("cij,cj->ci", self._inverse_factors, b.reshape(len(self._blocks), -1))
        return np.einsum("cji,cj->ci", self._inverse_factors, half).ravel()

    def inverse_realization(self) -> Realization:
        inverses = self._inverse_factors.mT @ self._inverse_factors
        return Realization.of(block_diagonal(np.ones(len(inverses)), inverses))


class MatrixGram(Gram):
    """Any dense or sparse matrix. Its solver is set up once, when first needed."""

    def __init__(self, matrix: Matrix, layout: Layout = Layout()) -> None:  # noqa: B008
        self.matrix, self.layout = matrix, layout

    @cached_property
    def solver(self) -> LinearSolver:
        return LinearSolver(self.matrix, True, self.layout)

    def dual_norm(self, b: Array) -> float:
        return math.sqrt(abs(dot(b, self.solver.solve(b, rtol=3e-2))))

    @cached_property
    def _rows(self) -> Rows:
        return self.layout.rows_on_mesh(self.matrix)

    def dot(self, a: Array, b: Array) -> float:
        return dot(a, self._rows.times(b) if self.layout.coarsenings else self.apply(b))

    def apply(self, a: Array) -> Array:
        return self.matrix @ a

    def solve(self, b: Array) -> Array:
        return self.solver.solve(b)


class NearlySingularGram(MatrixGram):
    """K + weight·M, where K maps constants to zero, and its rounding would erase the other term from a sum.

    So the two are applied apart. `matrix` has the `raised` weight, which makes it regular, and serves the solvers.
    """

    def __init__(self, K: Matrix, M: Matrix, weight: float, raised: float, layout: Layout) -> None:
        super().__init__(K + raised * M, layout)
        self._K, self._M, self._weight, self._raised = K, M, weight, raised
        self._part = connected_components(abs(K) + abs(M), directed=False)[1]
        self._first = np.unique(self._part, return_index=True)[1][self._part]

    def dot(self, a: Array, b: Array) -> float:
        return float((a - a[self._first]) @ (self._K @ (b - b[self._first])) + self._weight * a @ (self._M @ b))

    def apply(self, a: Array) -> Array:
        return self._K @ (a - a[self._first]) + self._weight * (self._M @ a)

    def solve(self, b: Array) -> Array:
        masses = self._M @ np.ones(len(b))
        density = (np.bincount(self._part, b) / np.bincount(self._part, masses))[self._part]
        varying = self.solver.solve(b - density * masses)
        varying += self.solver.solve((self._raised - self._weight) * (self._M @ varying))
        return density / self._weight + varying


class OperatorGram(Gram):
    """A matrix that is known only by its products. Solves are plain conjugate gradients."""

    def __init__(self, operator: LinearOperator) -> None:
        self._operator = operator

    @cached_property
    def matrix(self) -> Matrix:
        if (n := self._operator.shape[0]) > MAX_PROBED_COLUMNS:
            raise ValueError(
                f"this needs the Gram matrix itself; above {MAX_PROBED_COLUMNS} rows, give it as a sparse matrix"
            )
        blocks = (self._operator @ np.eye(n, min(256, n - k), -k) for k in range(0, n, 256))
        return sp.hstack([sp.csc_array(block) for block in blocks], format="csr")

    def apply(self, a: Array) -> Array:
        return np.array(self._operator @ a, dtype=float)

    def solve(self, b: Array) -> Array:
        if not np.isfinite(b).all():
            return np.full(len(b), np.nan)
        if (x := conjugate_gradients(self.apply, b, np.copy, 1e-14, 0, 20 * len(b) + 100)[0]) is None:
            raise SingularMatrixError(
                "conjugate gradients failed: the Gram operator is indefinite or badly conditioned"
            )
        return x


def block_diagonal(scales: Array, block: Array) -> Matrix:
    index = np.arange(len(scales) + 1)
    return sp.bsr_array((scales[:, None, None] * block, index[:-1], index)).tocsr()


def checked_gram(gram: Matrix | LinearOperator, n: int) -> Gram:
    """A user's Gram matrix, or its diagonal."""
    if isinstance(gram, LinearOperator):
        if gram.shape != (n, n):
            raise ValueError(f"gram has shape {gram.shape}, but the dimension calls for {(n, n)}")
        u, v = np.random.default_rng(0).standard_normal((2, n))
        if not abs(u @ (gram @ v) - v @ (gram @ u)) <= 1e-10 * min(u @ (gram @ u), v @ (gram @ v)):
            raise ValueError("the Gram operator is not symmetric positive definite, so it defines no inner product")
        return OperatorGram(gram)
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
    # A factorisation fills in more in 3D, where rows are longer.
    result = MatrixGram(matrix, Layout(2 if nonzeros < 12 * n else 3))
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
