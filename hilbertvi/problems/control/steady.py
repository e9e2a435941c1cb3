"""A state equation with a sparse derivative that is solved all at once."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from hilbertvi.problems.control.components import component_of_each_unknown, component_sizes, refined
from hilbertvi.problems.control.newton import damped_newton
from hilbertvi.problems.control.state_equation import Curvature, Linearization, NoStateError, StateEquation
from hilbertvi.spaces.kernels.linear.factorization import SingularMatrixError
from hilbertvi.spaces.kernels.linear.hierarchy import submatrix
from hilbertvi.spaces.kernels.linear.realization import Realization
from hilbertvi.spaces.kernels.linear.solver import FULL_ACCURACY, LinearSolver, solver_for
from hilbertvi.spaces.operators.algebra import terms_of, unshifted
from hilbertvi.spaces.operators.inverse import singular_error
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.validation import Array, Matrix

FAILURE = (
    "Newton's method could not solve the state equation for this control. Check that the equation has a solution, "
    "as it does if its nonlinear terms increase and its coefficients are positive, and bound the control so that "
    "it does."
)


class Residual(Protocol):
    """e(y, u), against the basis of the state's space."""

    linear: bool
    has_curvature: bool

    def value(self, y: Array, u: Array) -> Array:
        """e."""

    def slope(self, y: Array, u: Array) -> tuple[Matrix, bool]:
        """∂e/∂y, and whether it is known to be symmetric."""

    def coupling(self, y: Array, u: Array) -> Matrix:
        """−∂e/∂u."""

    def curvature(self, y: Array, u: Array, adjoint: Array) -> Curvature:
        """That of adjoint·e."""


class OperatorResidual:
    """A(y) − Bu − source."""

    def __init__(self, A: Operator, B: Matrix, source: Array | float = 0.0) -> None:
        self._A, self._B, self._source = A, B, source
        self._bent = [term for term in terms_of(unshifted(A)[0]) if not isinstance(term[1], LinearOperator)]
        self.linear, self.has_curvature = not self._bent, all(hasattr(term, "curvature_at") for _, term in self._bent)

    def force(self, y: Array) -> Array:
        return self._A.dual_value(self._A.domain.wrap_raw(y))

    def value(self, y: Array, u: Array) -> Array:
        return self.force(y) - (self._B @ u + self._source)

    def slope(self, y: Array, u: Any = None) -> tuple[Matrix, bool]:
        J = self._A.derivative_at(self._A.domain.wrap_raw(y))
        if (form := J.form_matrix()) is None:
            raise TypeError("the derivative of the state equation must be a sparse form, such as an EllipticOperator")
        return form, J.known_symmetric

    def coupling(self, y: Array, u: Array) -> Matrix:
        return self._B

    def curvature(self, y: Array, u: Any, adjoint: Array) -> Curvature:
        point, weight = self._A.domain.wrap_raw(y), self._A.domain.wrap_raw(adjoint)
        parts = [factor * term.curvature_at(point, weight).form_matrix() for factor, term in self._bent]
        return Curvature(sum(parts[1:], parts[0]) if parts else None)


RoughState = Callable[[Residual, Box, Array], Array]


class SteadyEquation(StateEquation):
    """``rough_state(residual, box, u)`` gives a guess if Newton's method finds no first state from rest."""

    def __init__(self, space: Any, controls: Any, residual: Residual, fixed: Any, rough_state: RoughState) -> None:
        self.space, self.controls, self.size, self._residual = space, controls, space.dim, residual
        self.linear, self.has_curvature = residual.linear, residual.has_curvature
        pinned = Box(space, fixed=fixed)
        self._rough_state = functools.partial(rough_state, residual, pinned)
        self.free = pinned.lower_values < pinned.upper_values
        self._rest = np.where(self.free, 0.0, pinned.lower_values)
        self._layout = space.layout.keeping(self.free)
        self.components = component_of_each_unknown(space)
        self._component = self.components[self.free]
        self._last_solver: tuple[Matrix, Any] = None, None
        if self.linear:
            try:
                self._last_linearization = None, self._linearize(self._rest, np.zeros(controls.dim))
            except SingularMatrixError:
                raise singular_error("the state equation") from None
            self._solver(self._rest, np.zeros(controls.dim)).expect_many_solves()

    def curvature(self, y: Array, u: Array, adjoint: Array) -> Curvature:
        return self._residual.curvature(y, u, adjoint)

    def solve_with(
        self, solver: LinearSolver, rhs: Array, transposed: bool = False, rtol: float = FULL_ACCURACY
    ) -> Array:
        self.solves += 1
        solve = functools.partial(solver.solve, transposed=transposed, rtol=rtol)
        x = solve(b := rhs[self.free])
        if solver.iterates:
            x = refined(x, solve, solver.matrix.T if transposed else solver.matrix, b, self._component, rtol)
        result = np.zeros(len(rhs))
        result[self.free] = x
        return result

    def solve_coarsely(self, rhs: Array, transposed: bool, rtol: float) -> Array:
        """For the linear equation, on a coarse level."""
        self.solves += 1
        result = np.zeros(len(rhs))
        result[self.free] = self._last_solver[1].solve_coarsely(rhs[self.free], transposed, rtol)
        return result

    @property
    def iterates(self) -> bool:
        """Whether it is linear, and a rough solve costs less than a full one and loses no component in small units."""
        return self.linear and self._last_solver[1].iterates and not self._component.any()

    def improved_state(self, u: Array, guess: Array, accuracy: float) -> Array:
        return self._rest + self.improved(-self._residual.value(self._rest, u), guess, False, accuracy)

    def improved(self, rhs: Array, guess: Array, transposed: bool, accuracy: float) -> Array:
        """A solve of the linear equation from the best multiple of a guess, to an accuracy relative to its solution."""
        solver, b, x = self._last_solver[1], rhs[self.free], guess[self.free]
        image = (solver.matrix.T if transposed else solver.matrix) @ x
        factor = (x @ b) / (x @ image or np.inf)
        result = np.zeros(len(rhs))
        result[self.free] = factor * x + solver.solve(
            b - factor * image, transposed, accuracy, accuracy * abs(factor * x @ b) ** 0.5
        )
        return result

    def _solver(self, y: Array, u: Array) -> LinearSolver:
        """Kept while the matrix stays the same, as it does for one control if e is affine in y."""
        (form, symmetric), known = self._residual.slope(y, u), self._last_solver[0]
        if not np.isfinite(form.data if sp.issparse(form) else form).all():
            raise SingularMatrixError("the matrix is not finite")
        if known is not form and (known is None or not sp.issparse(form) or (known != form).nnz):
            self._last_solver = None, None  # which frees its memory first
            self._last_solver = form, solver_for(submatrix(form, self.free, self.free), self._layout, symmetric or None)
        return self._last_solver[1]

    def _solve(self, u: Array, guess: Array | None) -> Array:
        if self.linear:
            return self._rest - self.solve_with(self._last_solver[1], self._residual.value(self._rest, u))

        def solver_at(y: Array) -> Any:
            solver = self._solver(y, u)
            return lambda rhs: self.solve_with(solver, rhs)

        def found_from(start: Array) -> Array | None:
            return damped_newton(lambda y: self._residual.value(y, u), solver_at, start, component_sizes(self.space))

        if (y := found_from(self._rest if guess is None else guess)) is None:
            y = found_from(self._rough_state(u) if guess is None else self._rest)
        if y is None:
            raise NoStateError(FAILURE)
        return y

    def _linearize(self, y: Array, u: Array) -> Linearization:
        return _Sparse(self, self._solver(y, u), self._residual.coupling(y, u))


class _Sparse(Linearization):
    def __init__(self, equation: SteadyEquation, solver: LinearSolver, coupling: Matrix) -> None:
        self._equation, self._solver, self.coupling = equation, solver, coupling

    def solve(self, rhs: Array, transposed: bool = False, rtol: float = FULL_ACCURACY) -> Array:
        return self._equation.solve_with(self._solver, rhs, transposed, rtol)

    def inverse_pieces(self) -> Realization:
        n = self._equation.size
        extend = sp.eye_array(n, format="csc")[:, self._equation.free]
        return Realization(sp.csr_array((n, n)), extend, self._solver.matrix, extend.T)
