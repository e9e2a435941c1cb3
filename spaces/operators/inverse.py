"""Inverses of linear operators: by a factorisation where there is structure, otherwise by GMRES."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np

from hilbertvi.spaces.krylov import gmres
from hilbertvi.spaces.linalg.factorization import Factorization, SingularMatrixError
from hilbertvi.spaces.linalg.least_change import LeastChange
from hilbertvi.spaces.linalg.realization import Realization
from hilbertvi.spaces.linalg.solver import solver_for
from hilbertvi.spaces.operators.algebra import LinearComposition, LinearSum
from hilbertvi.spaces.operators.linear import Identity, LinearOperator
from hilbertvi.spaces.operators.matrix import ArrayOperator
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, Matrix

CUTOFFS = (1e-12, 1e-18)  # singular values of an equilibrated matrix that count as zero: rounding, and then none


def invert(A: LinearOperator) -> LinearOperator:
    if A.domain.dim != A.codomain.dim:
        raise ValueError(
            f"{A!r} has no inverse: the dimensions are {A.domain.dim} and {A.codomain.dim}. "
            "For least squares, invert A.adjoint @ A."
        )
    try:
        inverse = direct_inverse(A)
    except SingularMatrixError:
        raise singular_error(A) from None
    return _KrylovInverse(A) if inverse is None else inverse


def singular_error(A: LinearOperator | str) -> SingularMatrixError:
    return SingularMatrixError(
        f"{A} is singular to working precision, so it has no inverse. A differential operator needs a "
        "Dirichlet boundary or a reaction term; to any other, add a multiple of the identity."
    )


def direct_inverse(A: LinearOperator) -> LinearOperator | None:
    """The inverse if it needs no iteration, else None. Raises SingularMatrixError."""
    if isinstance(A, Identity):
        return A
    if isinstance(A, LinearSum) and len(A.terms) == 1:
        weight, B = A.terms[0]
        if weight == 0:
            raise SingularMatrixError("the operator is zero")
        inverse = direct_inverse(B)
        return inverse and inverse / weight
    if (form := A.form_matrix()) is not None:
        return _FormInverse(A, form)
    if isinstance(A, LinearComposition) and A.inner.domain.dim == A.inner.codomain.dim is not None:
        outer, inner = direct_inverse(A.outer), direct_inverse(A.inner)
        return outer and inner and inner @ outer
    pieces = A.realization()
    return None if pieces is None else _SystemInverse(A, pieces.inverse())


def least_change_inverse(A: LinearOperator, b: Vector, enough: float) -> Callable[[Vector], Vector] | None:
    """A map like the pseudo-inverse of an operator that may be singular, if that can be factorised.

    If it leaves a residual above `enough` for b, and a plain inverse does not, A is only badly conditioned, and
    that inverse is returned.
    """
    if (pieces := A.realization()) is None:
        return None
    system, n, found = pieces.inverse().A, A.domain.dim, []
    for cutoff in CUTOFFS:
        try:
            solver = LeastChange(system, n, cutoff)
        except SingularMatrixError:
            continue

        def inverse(v: Vector, solver: LeastChange = solver) -> Vector:
            return A.domain.wrap_raw(solver.solve(np.append(v.raw, np.zeros(system.shape[0] - n)))[:n])

        x = inverse(b)
        if (left := b - A(x)).norm() <= enough or (b - A(x + inverse(left))).norm() <= enough:
            return inverse
        found.append(inverse)
    return found[0] if found else None


class _FormInverse(ArrayOperator):
    def __init__(self, A: LinearOperator, form: Matrix) -> None:
        self.domain, self.codomain, self._matrix = A.codomain, A.domain, form
        self._solver = solver_for(form, A.domain.layout, A.known_symmetric or None)

    def multiply(self, a: Array) -> Array:
        return self._solver.solve(self.domain.metric.apply(a))

    def multiply_transposed(self, b: Array) -> Array:
        return self.domain.metric.apply(self._solver.solve(b, transposed=True))

    def sparse_pieces(self) -> Realization:
        return Realization.of(self._matrix).inverse() @ Realization.of(self.domain.metric.matrix)


class _SystemInverse(ArrayOperator):
    def __init__(self, A: LinearOperator, inverse: Realization) -> None:
        self.domain, self.codomain, self._inverse = A.codomain, A.domain, inverse
        self._factorization = Factorization(inverse.A)

    def multiply(self, a: Array, transposed: bool = False) -> Array:
        rhs = np.concatenate([a, np.zeros(self._inverse.A.shape[0] - len(a))])
        return self._factorization.solve(rhs, transposed)[: len(a)].copy()

    def multiply_transposed(self, b: Array) -> Array:
        return self.multiply(b, transposed=True)

    def sparse_pieces(self) -> Realization:
        return self._inverse


class _KrylovInverse(LinearOperator):
    def __init__(self, A: LinearOperator) -> None:
        if A.domain != A.codomain:
            raise ValueError(
                f"{A!r} has no matrix to factorise, and GMRES needs a map of one space to itself. "
                "Use (A.adjoint @ A).inverse @ A.adjoint."
            )
        self._operator, self.domain, self.codomain = A, A.codomain, A.domain
        self._preconditioner = _inverse_without_low_rank(A)

    def apply_unchecked(self, b: Vector) -> Vector:
        A = self._operator
        x, _, iterations = gmres(A.apply_unchecked, b, 1e-13, 2000, self._preconditioner)
        if (residual := (A.apply_unchecked(x) - b).norm()) > 1e-9 * b.norm():
            raise ValueError(
                f"GMRES could not invert {A!r}: the relative residual is {residual / b.norm():.1e} after "
                f"{iterations} iterations. It is singular or badly conditioned; add a multiple of the "
                "identity, or give it as a MatrixOperator so that it can be factorised."
            )
        return x

    def make_adjoint(self) -> LinearOperator:
        return self._operator.adjoint.inverse


def _inverse_without_low_rank(A: LinearOperator) -> LinearOperator | None:
    """Preconditioned by this, GMRES ends after about as many steps as the rank left out."""
    if not isinstance(A, LinearSum):
        return None
    rest = [term for term in A.terms if not _has_low_rank(term[1])]
    if 0 < len(rest) < len(A.terms):
        with contextlib.suppress(SingularMatrixError):
            return direct_inverse(LinearSum(rest))
    return None


def _has_low_rank(A: LinearOperator) -> bool:
    return getattr(A, "rank", None) is not None or getattr(vars(A).get("adjoint"), "rank", None) is not None
