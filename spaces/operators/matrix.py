"""Linear operators that work on arrays of coefficients."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import linalg

from hilbertvi.spaces.array_space import ArraySpace, Euclidean, require_array_space
from hilbertvi.spaces.gram import OperatorGram
from hilbertvi.spaces.kernels.realization import Realization
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.space import Space, Vector
from hilbertvi.spaces.validation import Array, Matrix, real_matrix

LARGEST_DENSE_PIECE = 2**22  # entries of a dense matrix that may join a sparse factorisation


class ArrayOperator(LinearOperator):
    """A subclass multiplies by a matrix and by its transpose. The Gram matrices are added here.

    The matrix is that of the form ⟨Au, v⟩ if `_is_form`, and otherwise maps coefficients to coefficients.
    """

    domain: ArraySpace
    codomain: ArraySpace
    _is_form = False

    def _multiply(self, a: Array) -> Array:
        raise NotImplementedError

    def _multiply_transposed(self, b: Array) -> Array:
        raise NotImplementedError

    def _pieces(self) -> Realization | None:
        """The matrix in sparse pieces, if it has such a form."""
        return None

    def _apply(self, x: Vector) -> Vector:
        y = self._multiply(x._data)
        return self.codomain._wrap(self.codomain._gram.solve(y) if self._is_form else y)

    def _dual(self, x: Vector) -> Array:
        y = self._multiply(x._data)
        return y if self._is_form else self.codomain._gram.apply(y)

    def _adjoint(self) -> LinearOperator:
        return _ArrayAdjoint(self)

    def _realization(self) -> Realization | None:
        pieces = self._pieces()
        return self.codomain._gram.inverse_realization() @ pieces if pieces and self._is_form else pieces


class _ArrayAdjoint(ArrayOperator):
    _is_form = True

    def __init__(self, operator: ArrayOperator) -> None:
        self._operator, self.domain, self.codomain = operator, operator.codomain, operator.domain

    def _multiply(self, a: Array) -> Array:
        A = self._operator
        return A._multiply_transposed(a if A._is_form else self.domain._gram.apply(a))

    def _multiply_transposed(self, b: Array) -> Array:
        y = self._operator._multiply(b)
        return y if self._operator._is_form else self.domain._gram.apply(y)

    def _form(self) -> Matrix | None:
        form = self._operator._form()
        return None if form is None else form.T

    def _pieces(self) -> Realization | None:
        pieces = self._operator._pieces()
        if pieces is None:
            return None
        if self._operator._is_form:
            return pieces.transposed()
        return pieces.transposed() @ Realization.of(self.domain._gram.matrix)


class MatrixOperator(ArrayOperator):
    """A dense or sparse matrix, or a SciPy `LinearOperator`, as an operator. Say which of two things the matrix is.

    Parameters
    ----------
    form
        The matrix of a bilinear form, as assembly gives it: ⟨Au, v⟩ = vᵀ·form·u.
    action
        The matrix that maps the coefficients of u to those of Au.
    """

    def __init__(self, domain: Space, codomain: Space, *, form: Any = None, action: Any = None) -> None:
        self.domain = require_array_space("MatrixOperator", domain)
        self.codomain = require_array_space("MatrixOperator", codomain)
        if (form is None) == (action is None):
            raise TypeError(
                "give exactly one of form= (an assembled matrix, with ⟨Au, v⟩ = vᵀ·form·u) and "
                "action= (a map of coefficients)"
            )
        self._is_form = action is None
        name, matrix = ("form", form) if self._is_form else ("action", action)
        shape = codomain.dim, domain.dim
        if isinstance(matrix, linalg.LinearOperator) and matrix.shape != shape:
            raise ValueError(f"{name} has shape {matrix.shape}, but the dimensions call for {shape}")
        self._matrix = matrix if isinstance(matrix, linalg.LinearOperator) else real_matrix(name, matrix, shape)

    def _multiply(self, a: Array) -> Array:
        return self._matrix @ a

    @property
    def _has_entries(self) -> bool:
        probed = isinstance(vars(self.codomain).get("_gram"), OperatorGram)  # without assembling one to ask
        return not probed and not isinstance(self._matrix, linalg.LinearOperator)

    def _multiply_transposed(self, b: Array) -> Array:
        return self._matrix.T @ b

    def _form(self) -> Matrix:
        if not self._has_entries:
            return None
        return self._matrix if self._is_form else self.codomain._gram.matrix @ self._matrix

    def _pieces(self) -> Realization | None:
        if self._has_entries and (sp.issparse(self._matrix) or self._matrix.size <= LARGEST_DENSE_PIECE):
            return Realization.of(self._matrix)
        return None


def wrap_matrix(domain: ArraySpace, codomain: ArraySpace, matrix: Matrix, is_form: bool) -> MatrixOperator:
    """A MatrixOperator around a matrix that the library has made: no check and no copy."""
    operator = MatrixOperator.__new__(MatrixOperator)
    operator.domain, operator.codomain, operator._matrix, operator._is_form = (domain, codomain, matrix, is_form)
    return operator


class Diagonal(ArrayOperator):
    """Multiplies each coefficient by its own factor."""

    def __init__(self, space: ArraySpace, factors: Array) -> None:
        self.domain = self.codomain = space
        self._factors = factors

    def _multiply(self, a: Array) -> Array:
        return self._factors * a

    def _multiply_transposed(self, b: Array) -> Array:
        return self._factors * b

    def _pieces(self) -> Realization:
        return Realization.of(sp.diags_array(self._factors.astype(float)))


class Realized(ArrayOperator):
    """The rows of a realisation, as a map into ℝᵐ."""

    def __init__(self, domain: ArraySpace, rows: Realization) -> None:
        self.domain, self.codomain, self._rows = domain, Euclidean(rows.shape[0]), rows

    def _multiply(self, a: Array) -> Array:
        return self._rows.multiply(a)

    def _multiply_transposed(self, b: Array) -> Array:
        return self._rows.multiply(b, transposed=True)

    def _pieces(self) -> Realization:
        return self._rows


class Rebased(ArrayOperator):
    """The map of coefficients of `operator`, between spaces with other inner products."""

    def __init__(self, operator: LinearOperator, domain: ArraySpace, codomain: ArraySpace) -> None:
        self._operator, self.domain, self.codomain = operator, domain, codomain

    def _multiply(self, a: Array) -> Array:
        return self._operator._apply(self._operator.domain._wrap(a))._data

    def _multiply_transposed(self, b: Array) -> Array:
        A = self._operator
        if isinstance(A, ArrayOperator):
            return A._multiply_transposed(A.codomain._gram.solve(b) if A._is_form else b)
        return A.domain.dual(A.adjoint(A.codomain.riesz(b)))

    def _pieces(self) -> Realization | None:
        return self._operator._realization()


def add_matrices(a: Matrix, b: Matrix) -> Matrix:
    total = a + b
    return total if sp.issparse(total) else np.asarray(total)
