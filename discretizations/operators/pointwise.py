"""Nonlinear terms that act point by point."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hilbertvi.discretizations.forms.calling import call_on_values
from hilbertvi.discretizations.forms.evaluation import Evaluation
from hilbertvi.discretizations.forms.functions import require_function
from hilbertvi.discretizations.function_spaces.mesh_space import MeshSpace, require_mesh_space
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.operators.matrix import wrap_matrix
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, Matrix, require_callable

MOST_SHRINKS = 6
CRUDE = 1e-2  # of a slope: an error that is not rounding


class PointwiseOperator(Operator):
    """⟨N(u), v⟩ = ∫ g(u)v, such as the y³ of a semilinear equation.

    Parameters
    ----------
    g
        ``g(u, *data)`` of arrays of values.
    data
        Further functions, such as coefficients.
    derivative
        That of g in u, with the same arguments. By default, central differences.
    """

    def __init__(
        self, space: MeshSpace, g: Callable[..., Any], *data: Any, derivative: Callable[..., Any] | None = None
    ) -> None:
        self.domain = self.codomain = require_mesh_space("PointwiseOperator", space)
        require_callable("g", g)
        if derivative is not None:
            require_callable("derivative", derivative)
        for f in data:
            require_function("each of the data", f)
        self._g, self._slope, self._evaluation = g, derivative or _Slope(g, 6e-6, 1e-7), Evaluation(space, data)

    def dual_value(self, x: Vector) -> Array:
        return self._evaluation.load(self._g, x)

    def apply_unchecked(self, x: Vector) -> Vector:
        return self.domain.wrap_raw(self.domain.metric.solve(self.dual_value(x)))

    def knows_derivative(self) -> bool:
        return True

    def derivative_at(self, x: Vector) -> LinearOperator:
        return self._symmetric(self._evaluation.form(self._slope, x))

    def curvature_at(self, x: Vector, weight: Vector) -> LinearOperator:
        """The form ∫ g″(x)·weight·uv."""
        return self._symmetric(self._evaluation.form(_Slope(self._slope, 1e-4, 1e-3), x, weight))

    def _symmetric(self, form: Matrix) -> LinearOperator:
        operator = wrap_matrix(self.domain, self.domain, form, is_form=True)
        operator.known_symmetric = True
        return operator


class _Slope:
    """Central differences of order four, with a step that shrinks wherever it proves too long.

    It does so near a singularity, and where g varies on a scale far below the size of u, or below one if u is zero.
    """

    takes_arrays = True

    def __init__(self, g: Callable[..., Any], step: float, accuracy: float) -> None:
        self._g, self._step, self._accuracy = g, step, accuracy

    def __call__(self, *arguments: Any) -> Array:
        u, *data = np.broadcast_arrays(*(np.atleast_1d(a) for a in arguments))
        step = self._step * np.maximum(np.abs(u), 0.1 * max(np.abs(u).max() or 1.0, 1e-280))
        slope, error = self._differences(u, data, step)
        is_open = ~(error <= self._accuracy * np.abs(slope))
        typical = 0.0 if is_open.all() else np.abs(slope[~is_open]).mean()
        for _ in range(MOST_SHRINKS):
            is_open &= ~(error <= self._accuracy * np.maximum(np.abs(slope), typical / 10)) & (step > 1e-11 * np.abs(u))
            if not is_open.any():
                break
            step = step / 100
            finer, its_error = self._differences(u[is_open], [a[is_open] for a in data], step[is_open])
            # Rounding makes the error grow, but so does the approach to a singularity while the step still spans it.
            is_crude = (~(error <= CRUDE * np.abs(slope)) & (u != 0))[is_open]
            is_better = is_crude | (its_error < error[is_open]) | np.isnan(error[is_open])
            is_open[is_open] = is_better
            slope[is_open], error[is_open] = finer[is_better], its_error[is_better]
        return slope

    def _differences(self, u: Array, data: list[Array], step: Array) -> tuple[Array, Array]:
        """The slopes, and what their error exceeds the rounding of g by."""
        quotients = []
        for length in step, 2 * step:
            right, left = u + length, u - length
            ahead, behind = (call_on_values(self._g, [at, *data]) for at in (right, left))
            quotients.append((ahead - behind) / (right - left))
        near, far = quotients
        rounding = self._accuracy * 1e-7 * np.abs(ahead) / step
        return near + (near - far) / 3, np.maximum(np.abs(near - far) - rounding, 0)
