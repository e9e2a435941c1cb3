"""Smooth minimisation over a convex set."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.spaces.operators.algebra import WithDerivative
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.operators.operator import Operator, as_operator
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.sets.whole_space import as_set
from hilbertvi.spaces.space import Space, Vector
from hilbertvi.spaces.terms.convex_function import ConvexFunction
from hilbertvi.spaces.validation import EPS, require_callable


class Minimization(VariationalInequality):
    """Minimise an objective over C, by solving the variational inequality for its gradient.

    A solution is a stationary point, and a minimiser if the objective is convex.

    Parameters
    ----------
    gradient
        Returns the Riesz representer of the derivative. `check_gradient` tests it.
    hessian
        A linear operator, or a callable from x to one. Without it, Newton methods take differences.
    nonsmooth
        A `ConvexFunction` that is added to the objective.
    """

    objective_is_users = True  # and so is worth testing against the gradient

    def __init__(
        self,
        objective: Callable[[Any], float],
        gradient: Callable[[Any], Vector],
        feasible_set: ConvexSet | Space,
        *,
        hessian: Any = None,
        nonsmooth: ConvexFunction | None = None,
    ) -> None:
        require_callable("objective", objective)
        space = as_set("feasible_set", feasible_set).space
        operator = as_operator("gradient", gradient, space)
        if hessian is not None:
            require_callable("hessian", hessian)
            operator = WithDerivative(operator, hessian.derivative if isinstance(hessian, LinearOperator) else hessian)
        super().__init__(operator, feasible_set, nonsmooth=nonsmooth)
        self.objective = objective

    @property
    def gradient(self) -> Operator:
        return self.operator

    @property
    def hessian(self) -> Callable[[Vector], LinearOperator] | None:
        return self.operator.derivative

    def check_start(self, x: Vector) -> None:
        if self.objective_is_users and isinstance(self.objective(x), Vector):
            raise TypeError("objective must return a number, not a vector. The order is (objective, gradient, set).")

    def warning_at(self, x: Vector, value: Vector | None, start: Vector, scale: float) -> str:
        """Compares the gradient with the objective's slope towards the start, a direction that stays feasible."""
        if not self.objective_is_users or (way := start - x).norm() == 0:
            return ""
        if math.isnan(here := float(self.objective(x))):
            return "The objective is NaN at this point, although its gradient is finite. Start inside its domain."
        claimed = (value or self.operator(x)).inner(way)
        far, near = ((float(self.objective(x + t * way)) - here) / t - claimed for t in (1e-3, 1e-5))
        floor = 1e-3 * abs(claimed) + 1e-6 * scale * way.norm() + 1e8 * EPS * abs(here)
        # With the step, the error of a true gradient shrinks and that from noise grows.
        if not (abs(near) > floor and abs(near - far) < 0.1 * abs(near)):
            return ""
        return (
            f"The gradient does not fit the objective: at the solution it gives a slope of {claimed:.3g} where the "
            f"objective has {claimed + near:.3g}, so this may not be a minimiser. Test it with check_gradient; "
            "partial derivatives need space.riesz(...)."
        )
