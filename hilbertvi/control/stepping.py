"""The implicit Euler method for y′ + A(y) = Bu + source, with its exact linearisation and adjoint."""

from __future__ import annotations

from typing import Self

import numpy as np
import scipy.sparse as sp

from hilbertvi.control.components import component_sizes
from hilbertvi.control.newton import solve_state
from hilbertvi.control.residuals import OperatorResidual
from hilbertvi.control.state_equation import Curvature, Linearization, NoStateError, StateEquation
from hilbertvi.discretizations.time.in_time import InTime
from hilbertvi.spaces.array_space import ArraySpace
from hilbertvi.spaces.linalg.nearby import NearbySolvers, Solve
from hilbertvi.spaces.linalg.solver import FULL_ACCURACY
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.validation import Array, Matrix


class StepByStep:
    """Multiplies the coefficients of each step by its own weight, and by one matrix or by its own."""

    def __init__(self, matrices: list[Matrix], weights: Array) -> None:
        self._matrices, self._weights = matrices, weights

    def __matmul__(self, a: Array) -> Array:
        result = np.empty((len(self._weights), self._matrices[0].shape[0]))
        for k, part in enumerate(a.reshape(len(result), -1)):
            np.multiply(self._matrices[k % len(self._matrices)] @ part, self._weights[k], out=result[k])
        return result.ravel()

    @property
    def T(self) -> StepByStep:
        return StepByStep([matrix.T for matrix in self._matrices], self._weights)


class SteppedEquation(StateEquation):
    """M(yₖ − yₖ₋₁) + τₖ(A(yₖ) − Buₖ − sourceₖ) = 0. `space` and `controls` hold all steps, end to end."""

    space: InTime

    def __init__(
        self, space: InTime, controls: ArraySpace, A: Operator, mass: Matrix, B: Matrix, initial: Array, sources: Array
    ) -> None:
        super().__init__()
        self.space, self.controls, self.size, self.steps = space, controls, space.dim, space.steps
        self.mass, self._B, self._initial, self._sources = mass, B, initial, sources
        self._residual = OperatorResidual(A, B)
        self.linear, self.has_curvature = self._residual.linear, self._residual.has_curvature
        self._layout = A.domain.layout
        self._solvers = NearbySolvers(self._layout)
        if self.linear:
            zero = np.zeros(len(initial))
            self._jacobian, self._value_at_zero = self._residual.jacobian(zero), self._residual.of_state(zero)

    def for_run(self) -> Self:
        twin = super().for_run()
        twin._solvers = self._solvers if self.linear else NearbySolvers(self._layout)
        return twin

    def curvature(self, y: Array, u: Array, adjoint: Array) -> Curvature:
        pairs = zip(y.reshape(len(self.steps), -1), adjoint.reshape(len(self.steps), -1), strict=True)
        return Curvature(StepByStep([self._residual.curvature(state, None, p).yy for state, p in pairs], self.steps))

    def _solver(self, step: float, y: Array) -> Solve:
        jacobian, symmetric = self._jacobian if self.linear else self._residual.jacobian(y)
        matrix = lambda: sp.csr_array(self.mass + step * jacobian)
        return self._solvers.solver(step, matrix, symmetric, is_fixed_by_scale=self.linear)

    def _solve(self, u: Array, guess: Array | None) -> Array:
        self.shared.solves += 1
        states, y = np.empty((len(self.steps), len(self._initial))), self._initial
        for k, (step, control) in enumerate(zip(self.steps, u.reshape(len(states), -1), strict=True)):
            load = self.mass @ y + step * (self._B @ control + self._sources[k])
            found = self._step(step, load, y)
            if found is None or not np.isfinite(found).all():
                raise NoStateError(
                    f"the state blows up, or Newton's method cannot find it, near t = {self.space.times[k + 1]:.4g}. "
                    "Use shorter steps or a shorter time, or bound the control."
                )
            states[k] = y = found
        return states.ravel()

    def _step(self, step: float, load: Array, y: Array) -> Array | None:
        if self.linear:
            return self._solver(step, y)(load - step * self._value_at_zero)
        residual = lambda y: self.mass @ y + step * self._residual.of_state(y) - load
        return solve_state(residual, lambda y: self._solver(step, y), y, component_sizes(self.space.space), 30)

    def _linearize(self, y: Array, u: Array) -> Linearization:
        solvers = [self._solver(*pair) for pair in zip(self.steps, y.reshape(len(self.steps), -1), strict=True)]
        return _Sweeps(self, solvers, StepByStep([self._B], self.steps))


class _Sweeps(Linearization):
    def __init__(self, equation: SteppedEquation, solvers: list[Solve], coupling: StepByStep) -> None:
        self._equation, self._solvers, self.coupling = equation, solvers, coupling

    def solve(self, rhs: Array, transposed: bool = False, rtol: float = FULL_ACCURACY) -> Array:
        self._equation.shared.solves += 1
        loads = rhs.reshape(len(self._solvers), -1)
        result, y = np.empty(loads.shape), np.zeros(loads.shape[1])
        for k in range(len(loads))[:: -1 if transposed else 1]:
            result[k] = y = self._solvers[k](loads[k] + self._equation.mass @ y, transposed, rtol)
        return result.ravel()
