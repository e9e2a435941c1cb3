"""The residual e(y, u) of a steady state equation."""

from __future__ import annotations

from typing import Protocol

from hilbertvi.control.state_equation import Curvature
from hilbertvi.spaces.operators.algebra import terms_of, unshifted
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.validation import Array, Matrix


class Residual(Protocol):
    """e(y, u), against the basis of the state's space."""

    linear: bool
    has_curvature: bool

    def value(self, y: Array, u: Array) -> Array:
        """The residual e(y, u)."""

    def jacobian(self, y: Array, u: Array) -> tuple[Matrix, bool]:
        """∂e/∂y, and whether it is known to be symmetric."""

    def coupling(self, y: Array, u: Array) -> Matrix:
        """−∂e/∂u."""

    def curvature(self, y: Array, u: Array, adjoint: Array) -> Curvature:
        """The second derivatives of adjoint·e."""


class OperatorResidual:
    """A(y) − Bu − source."""

    def __init__(self, A: Operator, B: Matrix, source: Array | float = 0.0) -> None:
        self._A, self._B, self._source = A, B, source
        self._nonlinear = [term for term in terms_of(unshifted(A)[0]) if not isinstance(term[1], LinearOperator)]
        self.linear, self.has_curvature = (
            not self._nonlinear,
            all(hasattr(term, "curvature_at") for _, term in self._nonlinear),
        )

    def of_state(self, y: Array) -> Array:
        return self._A.dual_value(self._A.domain.wrap_raw(y))

    def value(self, y: Array, u: Array) -> Array:
        return self.of_state(y) - (self._B @ u + self._source)

    def jacobian(self, y: Array, u: Array | None = None) -> tuple[Matrix, bool]:
        J = self._A.derivative_at(self._A.domain.wrap_raw(y))
        if (form := J.form_matrix()) is None:
            raise TypeError("the derivative of the state equation must be a sparse form, such as an EllipticOperator")
        return form, J.known_symmetric

    def coupling(self, y: Array, u: Array) -> Matrix:
        return self._B

    def curvature(self, y: Array, u: Array | None, adjoint: Array) -> Curvature:
        point, weight = self._A.domain.wrap_raw(y), self._A.domain.wrap_raw(adjoint)
        parts = [factor * term.curvature_at(point, weight).form_matrix() for factor, term in self._nonlinear]
        return Curvature(sum(parts[1:], parts[0]) if parts else None)
