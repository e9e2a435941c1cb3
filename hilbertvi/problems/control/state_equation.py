"""The map from a control to its state, and the derivative of that map."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from hilbertvi.spaces.kernels.linear.factorization import SingularMatrixError
from hilbertvi.spaces.kernels.linear.hierarchy import submatrix
from hilbertvi.spaces.kernels.linear.realization import Realization
from hilbertvi.spaces.kernels.linear.solver import FULL_ACCURACY, LinearSolver, solver_for
from hilbertvi.spaces.operators.algebra import terms_of, unshifted
from hilbertvi.spaces.operators.inverse import singular_error
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.operators.matrix import ArrayOperator
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, Matrix


class StateEquation:
    """A(y) = Bu + source. It keeps the last state, and the solver for the derivative there, and counts its solves."""

    def __init__(self, A: Operator, B: LinearOperator, source: Array, fixed: Any) -> None:
        self._A, self._source, self.solves = A, source, 0
        self.space, self.controls = A.domain, B.domain
        self.coupling: Matrix = B.form_matrix()
        self.terms = terms_of(unshifted(A)[0])
        self.linear = all(isinstance(term, LinearOperator) for _, term in self.terms)
        pinned = Box(self.space, fixed=fixed)
        self.free = pinned.lower_values < pinned.upper_values
        self._last: tuple[Any, Vector] = None, self.space.wrap_raw(np.where(self.free, 0, pinned.lower_values))
        self._solver: tuple[Any, Any] = None, None
        if self.linear:
            self.solver(self._last[1]).expect_many_solves()
        self._rest = self._last[1]

    def solver(self, y: Vector) -> LinearSolver:
        if self._solver[0] is None or not (self.linear or self._solver[0] is y):
            J = self._A.derivative_at(y)
            if (form := J.form_matrix()) is None:
                raise TypeError(
                    "the derivative of the state equation must be a sparse form, such as an EllipticOperator"
                )
            try:
                layout = self.space.layout.keeping(self.free)
                self._solver = y, solver_for(submatrix(form, self.free, self.free), layout, J.known_symmetric or None)
            except SingularMatrixError:
                raise singular_error(J) from None
        return self._solver[1]

    def solve(self, solver: LinearSolver, rhs: Array, transposed: bool = False, rtol: float = FULL_ACCURACY) -> Array:
        self.solves += 1
        result = np.zeros(len(rhs))
        result[self.free] = solver.solve(rhs[self.free], transposed, rtol)
        return result

    def state(self, u: Vector) -> Vector:
        if self._last[0] is not u:
            load = self.coupling @ u.raw + self._source
            if self.linear:
                y = self._rest + self.space.wrap_raw(
                    self.solve(self.solver(self._rest), load - self._A.dual_value(self._rest))
                )
            else:
                y = self._newton(self._last[1], load)
            self._last = u, y
        return self._last[1]

    def _newton(self, y: Vector, load: Array) -> Vector:
        """Damped so that the next correction, with the same matrix, is smaller than this one."""
        if not np.isfinite(y.raw).all():
            y = self._rest
        rounding = 1e-16 * np.abs(y.raw).max()  # of the first guess, without which a zero state is never reached
        for _ in range(100):
            solver = self.solver(y)
            step, length = self.solve(solver, load - self._A.dual_value(y)), 1.0
            size = np.abs(step).max()
            if not size > max(1e-13 * np.abs(y.raw).max(), rounding):
                return y if np.isfinite(size) else np.nan * y
            while length > 1e-10:
                trial = y + length * self.space.wrap_raw(step)
                following = self.solve(solver, load - self._A.dual_value(trial))
                if np.abs(following).max() <= 1e-10 * np.abs(trial.raw).max():
                    return trial + self.space.wrap_raw(following)
                if np.abs(following).max() <= (1 - length / 4) * size:
                    break
                length /= 2
            else:
                break
            y = trial
        raise ValueError(
            "Newton's method could not solve the state equation for a trial control. Check that its "
            "nonlinear term is increasing, or bound the control."
        )


class Sensitivity(ArrayOperator):
    """The derivative of the state with respect to the control."""

    def __init__(self, equation: StateEquation, y: Vector, rtol: float = FULL_ACCURACY) -> None:
        self._rtol = rtol
        self.domain, self.codomain = equation.controls, equation.space
        self._equation, self._solver = equation, equation.solver(y)

    def multiply(self, a: Array) -> Array:
        return self._equation.solve(self._solver, self._equation.coupling @ a, False, self._rtol)

    def multiply_transposed(self, b: Array) -> Array:
        return self._equation.coupling.T @ self._equation.solve(self._solver, b, True, self._rtol)

    def sparse_pieces(self) -> Realization:
        free, shape = self._equation.free, self._equation.coupling.shape
        extend = sp.eye_array(len(free), format="csc")[:, free]
        return Realization(sp.csr_array(shape), extend, self._solver.matrix, self._equation.coupling[free])
