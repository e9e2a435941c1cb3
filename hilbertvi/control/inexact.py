"""Gradients from state and adjoint solves that are only as accurate as the outer iteration needs."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hilbertvi.control.objective import Quadratic
from hilbertvi.control.steady import SteadyEquation
from hilbertvi.spaces.linalg.solver import FULL_ACCURACY
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, clamped

FORCING_TERM = 0.1  # of the outer residual, or of the one that would end the run, by which a gradient may be wrong
LOOSEST = 1e-3  # the relative accuracy of the first solves, and the least of any
EXPECTED_FALL = 0.03  # of the outer residual in a step. The next solves anticipate it, so as not to be repeated.
LOOSEST_PRODUCT, TIGHTEST_PRODUCT = 1e-2, 1e-7  # the range of accuracies for the solves in a Hessian product
COARSE_ERROR, PRODUCTS_BETWEEN_CHECKS = 3e-2, 16  # the first is a fraction of the least eigenvalue
Solve = Callable[[Array, bool], Array]


class InexactGradient:
    """The gradient for a linear equation and a tracking objective, within one run. Each solve starts from the last.

    `residual(u, gradient)` is the outer one.
    """

    def __init__(
        self,
        equation: SteadyEquation,
        objective: Quadratic,
        cost: float,
        tol: float,
        residual: Callable[[Vector, Vector], float],
    ) -> None:
        self._equation, self._objective, self._residual = equation, objective, residual
        self._cost, self._tol = cost, tol
        self._accuracy, self._adjoint_norm, self._hessian_norm = LOOSEST, 0.0, cost
        self._products, self._coarse_level_serves = 0, True
        self.control: Vector | None = None
        self.state: Array = np.zeros(equation.size)
        self._adjoint = np.zeros(equation.size)

    def __call__(self, u: Vector) -> Vector:
        equation, accuracy, self.control = self._equation, self._accuracy, u
        equation.shared.solves += 2
        while True:
            self.state = equation.improved_state(u.raw, self.state, accuracy)
            in_y, in_u = self._objective.derivatives(self.state, u.raw)
            self._adjoint = equation.improved(in_y, self._adjoint, True, accuracy)
            pull = u.space.wrap_raw(u.space.metric.solve(equation.linearization(u).coupling.T @ self._adjoint))
            gradient = self._cost * u + (pull if in_u is None else pull + u.space.riesz(in_u))
            # The tracking error is a difference, so the state's error counts against the size of the state itself.
            self._adjoint_norm = max(self._adjoint_norm, pull.norm() / (float(np.linalg.norm(in_y)) or np.inf))
            exposed = self._adjoint_norm * float(np.linalg.norm(in_y + self._objective.pull) + np.linalg.norm(in_y))
            final = FORCING_TERM * self._tol * self._cost * u.norm()
            needed = max(final, FORCING_TERM * self._residual(u, gradient)) / (exposed or np.inf)
            if not accuracy > max(needed, FULL_ACCURACY):
                self._accuracy = clamped(
                    max(EXPECTED_FALL * needed, final / (exposed or np.inf) / 2), FULL_ACCURACY, LOOSEST
                )
                return gradient
            accuracy = max(needed / 2, FULL_ACCURACY)

    def hessian_times(self, x: Vector, product: Callable[[Solve], Array]) -> Array:
        """`product(solve)` is the Hessian's form at x, with that way to solve the state equation.

        The Hessian smooths twice, so a coarse level usually gives it well enough. That is checked now and then.
        """
        equation, metric, size = self._equation, x.space.metric, x.norm()
        # The errors must not reach the least eigenvalue.
        rtol = clamped(LOOSEST_PRODUCT * self._cost / self._hessian_norm, TIGHTEST_PRODUCT, LOOSEST_PRODUCT)
        linearization = equation.linearization(x)
        finely = lambda: product(lambda rhs, transposed: linearization.solve(rhs, transposed, rtol))
        if self._coarse_level_serves:
            image = product(lambda rhs, transposed: equation.solve_coarsely(rhs, transposed, rtol))
            if self._products % PRODUCTS_BETWEEN_CHECKS == 0:
                coarse, image = image, finely()
                self._coarse_level_serves = metric.dual_norm(image - coarse) <= COARSE_ERROR * self._cost * size
        else:
            image = finely()
        if size:
            self._products += 1
            self._hessian_norm = max(self._hessian_norm, metric.dual_norm(image) / size)
        return image
