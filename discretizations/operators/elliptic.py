"""Differential operators in weak form, and pointwise nonlinear terms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hilbertvi.discretizations.forms.bilinear import elliptic_form, is_zero
from hilbertvi.discretizations.forms.calling import call_on_values
from hilbertvi.discretizations.forms.functions import Pointwise, depends_on_cells, is_number, pointwise
from hilbertvi.discretizations.forms.transcript import transcript_of
from hilbertvi.discretizations.function_spaces.l2 import Quadrature
from hilbertvi.discretizations.function_spaces.mesh_space import MeshSpace, require_mesh_space
from hilbertvi.discretizations.meshes.boundary import Boundary
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.operators.matrix import MatrixOperator
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, require_callable

MOST_SHRINKS = 4


class Coefficients(NamedTuple):
    diffusion: Any
    advection: Any
    reaction: Any


class EllipticOperator(MatrixOperator):
    """⟨Au, v⟩ = ∫ diffusion ∇u·∇v + (advection·∇u)v + reaction uv, kept sparse. Boundary conditions are natural.

    Parameters
    ----------
    diffusion
        A function, or a matrix: a nested list of functions, or a callable that returns one.
    advection
        A list of functions, or a callable that returns one. It is not stabilised.
    """

    is_form = True

    def __init__(self, space: MeshSpace, diffusion: Any = 1, advection: Any = None, reaction: Any = 0) -> None:
        self.domain = self.codomain = require_mesh_space("EllipticOperator", space)
        differentiable = space.continuous and not isinstance(space.mesh, Boundary)
        if not (differentiable or (is_zero(diffusion) and is_zero(advection))):
            raise ValueError(f"derivatives need continuous functions, which {space!r} does not hold. Use H1(mesh).")
        self.known_symmetric = is_zero(advection) and (
            is_number(diffusion) or isinstance(diffusion, Vector | Pointwise)
        )
        if transcript_of(space.mesh):
            self.statement = ((1.0, Coefficients(diffusion, advection, reaction)),)
        if isinstance(space, Quadrature):
            if not (is_zero(diffusion) and is_zero(advection)):
                raise ValueError("a Quadrature space has no derivatives. Use H1(mesh).")
            self.stored_matrix = space.metric.matrix * (
                space.project(reaction).raw if depends_on_cells(reaction) else space.nodal_values("reaction", reaction)
            )
        else:
            self.stored_matrix = elliptic_form(space, diffusion, advection, reaction)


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
        self._g, self._functions, self._slope = g, data, derivative or _Slope(g, 6e-6)

    def dual_value(self, x: Vector) -> Array:
        return self.domain.load_vector(pointwise(self._g, x, *self._functions))

    def apply_unchecked(self, x: Vector) -> Vector:
        return self.domain.wrap_raw(self.domain.metric.solve(self.dual_value(x)))

    def knows_derivative(self) -> bool:
        return True

    def derivative_at(self, x: Vector) -> LinearOperator:
        return EllipticOperator(self.domain, 0, None, pointwise(self._slope, x, *self._functions))

    def curvature_at(self, x: Vector, weight: Vector) -> EllipticOperator:
        """The form ∫ g″(x)·weight·uv."""
        bend = pointwise(_Slope(self._slope, 1e-4), x, *self._functions)
        return EllipticOperator(self.domain, 0, None, pointwise(np.multiply, bend, weight))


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
