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

MOST_SHRINKS = 4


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
        self._g, self._slope, self._evaluation = g, derivative or _Slope(g, 6e-6), Evaluation(space, data)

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
        return self._symmetric(self._evaluation.form(_Slope(self._slope, 1e-4), x, weight))

    def _symmetric(self, form: Matrix) -> LinearOperator:
        operator = wrap_matrix(self.domain, self.domain, form, is_form=True)
        operator.known_symmetric = True
        return operator


class _Slope:
    """Central differences, with a step that shrinks wherever g bends within it, as it does near a singularity."""

    takes_arrays = True

    def __init__(self, g: Callable[..., Any], step: float) -> None:
        self._g, self._step = g, step

    def __call__(self, *arguments: Any) -> Array:
        u, *data = np.broadcast_arrays(*(np.atleast_1d(a) for a in arguments))
        step = self._step * np.maximum(np.abs(u), 0.1 * max(np.abs(u).max() or 1.0, 1e-280))
        slope, bent = self._differences(u, data, step)
        for _ in range(MOST_SHRINKS):
            if not bent.any():
                break
            step = step / 100
            slope[bent], bent[bent] = self._differences(u[bent], [a[bent] for a in data], step[bent])
        return slope

    def _differences(self, u: Array, data: list[Array], step: Array) -> tuple[Array, Array]:
        behind, here, ahead = (call_on_values(self._g, [u + shift, *data]) for shift in (-step, 0, step))
        rounding = 1e-9 * np.abs(here)  # below which a shorter step would only find noise
        straight = np.abs(ahead - 2 * here + behind) <= 0.05 * np.abs(ahead - behind) + rounding
        return (ahead - behind) / (2 * step), ~straight & (step > 1e-11 * np.abs(u))
