"""The objective as a function of the control alone."""

from __future__ import annotations

import numpy as np

from hilbertvi.problems.control.objective import StateObjective
from hilbertvi.problems.control.state_equation import Sensitivity, StateEquation
from hilbertvi.spaces.kernels.linear.realization import Realization
from hilbertvi.spaces.operators.linear import Identity, LinearOperator
from hilbertvi.spaces.operators.matrix import ArrayOperator
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, Matrix

HESSIAN_ACCURACY = 1e-7  # it shapes the steps, and plays no part in the certificate


class ReducedObjective:
    """J(u) = j(y(u)) + (cost/2)‖u‖², with its gradient and Hessian by the adjoint equation."""

    def __init__(self, equation: StateEquation, objective: StateObjective, cost: float) -> None:
        self.equation, self._objective, self._cost = equation, objective, cost
        self._last_adjoint: tuple[Vector | None, Array] = None, np.empty(0)

    @property
    def has_hessian(self) -> bool:
        """Whether every nonlinear term of the equation knows its second derivative."""
        return all(isinstance(A, LinearOperator) or hasattr(A, "curvature_at") for _, A in self.equation.terms)

    def adjoint(self, u: Vector) -> Vector:
        y = self.equation.state(u)
        control, adjoint = self._last_adjoint
        if control is not u:
            adjoint = self.equation.solve(self.equation.solver(y), self._objective.derivative(y), transposed=True)
            self._last_adjoint = u, adjoint
        return y.space.wrap_raw(adjoint)

    def value(self, u: Vector) -> float:
        return self._objective.value(self.equation.state(u)) + self._cost * u.inner(u) / 2

    def gradient(self, u: Vector) -> Vector:
        return self._cost * u + u.space.wrap_raw(u.space.metric.solve(self.equation.coupling.T @ self.adjoint(u).raw))

    def hessian(self, u: Vector) -> LinearOperator:
        equation = self.equation
        y = equation.space.zero() if equation.linear else equation.state(u)
        weight = self._objective.curvature(y)
        for factor, term in equation.terms:
            if hasattr(term, "curvature_at"):
                weight = weight - factor * term.curvature_at(y, self.adjoint(u)).form_matrix()
        return self._cost * Identity(u.space) + _Misfit(Sensitivity(equation, y, HESSIAN_ACCURACY), weight)


class _Misfit(ArrayOperator):
    """The form (Su)ᵀ·weight·(Sv)."""

    is_form = True

    def __init__(self, S: Sensitivity, weight: Matrix) -> None:
        self.domain = self.codomain = S.domain
        self._S, self._weight = S, weight

    def multiply(self, a: Array) -> Array:
        return self._S.multiply_transposed(self._weight @ self._S.multiply(a))

    def multiply_transposed(self, b: Array) -> Array:
        return self.multiply(b)

    def sparse_pieces(self) -> Realization:
        pieces = self._S.sparse_pieces()
        return pieces.transposed() @ (Realization.of(self._weight) @ pieces)
