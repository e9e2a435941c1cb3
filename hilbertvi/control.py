"""Optimal control of linear and semilinear equations, with the adjoint worked out here."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from hilbertvi.discretizations.forms.functions import pointwise, require_function
from hilbertvi.discretizations.forms.integration import moments
from hilbertvi.discretizations.function_spaces.l2 import Quadrature
from hilbertvi.discretizations.function_spaces.mesh_space import MeshSpace, require_mesh_space
from hilbertvi.discretizations.operators.coupling import Load
from hilbertvi.discretizations.operators.elliptic import EllipticOperator, PointwiseOperator
from hilbertvi.problems.minimization import Minimization
from hilbertvi.spaces.kernels.linear.factorization import SingularMatrixError
from hilbertvi.spaces.kernels.linear.hierarchy import submatrix
from hilbertvi.spaces.kernels.linear.realization import Realization
from hilbertvi.spaces.kernels.linear.solver import FULL_ACCURACY, LinearSolver, solver_for
from hilbertvi.spaces.operators.algebra import terms_of, unshifted
from hilbertvi.spaces.operators.inverse import singular_error
from hilbertvi.spaces.operators.linear import Identity, LinearOperator
from hilbertvi.spaces.operators.matrix import ArrayOperator
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.sets.intersection import Intersection
from hilbertvi.spaces.sets.preimage import Preimage
from hilbertvi.spaces.sets.whole_space import as_set
from hilbertvi.spaces.space import Space, Vector
from hilbertvi.spaces.terms.l1_norm import L1Norm
from hilbertvi.spaces.validation import Array, Matrix, describe, require_nonnegative

HESSIAN_ACCURACY = 1e-7  # it shapes the steps, and plays no part in the certificate


class OptimalControl(Minimization):
    """Minimise ½∫observed·(y − target)² + (cost/2)‖u‖² + sparsity·∫|u|, where A(y) = Bu + source.

    It is a `Minimization` in u alone, with its gradient and Hessian. `state(u)` and `adjoint(u)` give y and p.

    Parameters
    ----------
    equation
        A, on the space of the state: an `EllipticOperator`, plus `PointwiseOperator` terms if it is semilinear.
    controls
        The space of u, or a set in it such as a `Box`. A space on ``mesh.boundary(...)`` gives Neumann control.
    target, source, observed
        Functions.
    state_bounds
        A `Box` in the space of the state, for a linear equation.
    fixed
        Boundary values of the state, as in ``{"left": g}``, where its space does not already vanish.
    control_operator
        B. By default the `Load` from the controls to the state.

    Attributes
    ----------
    pde_solves
        How many linear systems of the state equation have been solved so far.
    """

    objective_is_users = False

    def __init__(
        self,
        equation: Operator,
        controls: ConvexSet | Space,
        target: Any,
        *,
        cost: float,
        source: Any = 0,
        sparsity: Any = 0,
        state_bounds: ConvexSet | None = None,
        observed: Any = 1,
        fixed: Any = None,
        control_operator: LinearOperator | None = None,
    ) -> None:
        if not isinstance(equation, Operator) or equation.derivative is None:
            raise TypeError(f"equation must be an operator such as EllipticOperator(space), not {describe(equation)}")
        C, V = as_set("controls", controls), require_mesh_space("the state equation", equation.domain)
        for name, f in (("target", target), ("source", source), ("observed", observed)):
            require_function(name, f)
        B = Load(C.space, V) if control_operator is None else control_operator
        if not isinstance(B, LinearOperator) or (B.domain, B.codomain) != (C.space, V) or B.form_matrix() is None:
            raise TypeError(
                "control_operator must be a Load or a MatrixOperator from the controls to the state's space"
            )
        self.cost = require_nonnegative("cost", cost)
        self._equation = _StateEquation(equation, B, V.load_vector(source), fixed)
        self._mass, self._pull, self._constant = _tracking(V, target, observed)
        self._last_adjoint: tuple[Any, Array] = None, np.empty(0)
        if state_bounds is not None:
            C = Intersection(C, self._bounded(state_bounds))
        exact = all(isinstance(A, LinearOperator | PointwiseOperator) for _, A in self._equation.terms)
        convex = self._equation.linear and isinstance(observed, int | float) and observed >= 0
        gradient = Operator(
            C.space,
            self._gradient,
            derivative=self._hessian if exact else None,
            strong_monotonicity=self.cost if convex and self.cost else None,
        )
        sparse = not (isinstance(sparsity, int | float) and sparsity == 0)
        super().__init__(self._objective, gradient, C, nonsmooth=L1Norm(C.space, sparsity) if sparse else None)

    @property
    def pde_solves(self) -> int:
        return self._equation.solves

    def state(self, u: Vector) -> Any:
        """The y with A(y) = Bu + source."""
        self.space.require_member("the control", u)
        return self._equation.state(u)

    def adjoint(self, u: Vector) -> Any:
        """The p with A′(y)*p = observed·(y − target), so that the gradient is cost·u + B*p."""
        y = self.state(u)
        if self._last_adjoint[0] is not u:
            self._last_adjoint = (
                u,
                self._equation.solve(self._equation.solver(y), self._mass @ y.raw - self._pull, True),
            )
        return y.space.wrap_raw(self._last_adjoint[1])

    def _objective(self, u: Vector) -> float:
        y = self.state(u).raw
        return float(y @ (self._mass @ y - 2 * self._pull) + self._constant + self.cost * u.inner(u)) / 2

    def _gradient(self, u: Vector) -> Vector:
        return self.cost * u + u.space.wrap_raw(u.space.metric.solve(self._equation.coupling.T @ self.adjoint(u).raw))

    def _hessian(self, u: Vector) -> LinearOperator:
        equation, weight = self._equation, self._mass
        y = equation.space.zero() if equation.linear else self.state(u)
        for factor, N in equation.terms:
            if isinstance(N, PointwiseOperator):
                weight = weight - factor * N.curvature_at(y, self.adjoint(u)).form_matrix()
        return self.cost * Identity(u.space) + _Misfit(_Sensitivity(equation, y, HESSIAN_ACCURACY), weight)

    def _bounded(self, bounds: ConvexSet) -> ConvexSet:
        equation = self._equation
        if not equation.linear:
            raise ValueError(
                "bounds on the state of a nonlinear equation make a nonconvex set of controls, which no method "
                "here can certify. Use a linear equation, or penalise the state through target and observed."
            )
        S = _Sensitivity(equation, equation.space.zero())
        return Preimage(S + equation.state(S.domain.zero()), bounds)


def _tracking(V: MeshSpace, target: Any, observed: Any) -> tuple[Matrix, Array, float]:
    """The M, b and c in ∫observed·(y − target)² = y·My − 2b·y + c."""
    if isinstance(observed, int | float) and not isinstance(V, Quadrature):
        local = moments(V.mesh, target, V.reference_element, square=True)
        return observed * V.mass_gram.matrix, observed * V.dof_map.add_up(local[:, :-1]), observed * local[:, -1].sum()
    return (
        EllipticOperator(V, 0, None, observed).form_matrix(),
        V.load_vector(pointwise(np.multiply, observed, target)),
        V.integrate(pointwise(lambda weight, values: weight * values**2, observed, target)),
    )


class _StateEquation:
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


class _Sensitivity(ArrayOperator):
    """The derivative of the state with respect to the control."""

    def __init__(self, equation: _StateEquation, y: Vector, rtol: float = FULL_ACCURACY) -> None:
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


class _Misfit(ArrayOperator):
    """The form (Su)ᵀ·weight·(Sv)."""

    is_form = True

    def __init__(self, S: _Sensitivity, weight: Matrix) -> None:
        self.domain = self.codomain = S.domain
        self._S, self._weight = S, weight

    def multiply(self, a: Array) -> Array:
        return self._S.multiply_transposed(self._weight @ self._S.multiply(a))

    def multiply_transposed(self, b: Array) -> Array:
        return self.multiply(b)

    def sparse_pieces(self) -> Realization:
        pieces = self._S.sparse_pieces()
        return pieces.transposed() @ (Realization.of(self._weight) @ pieces)
