"""Ellipsoids."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hilbertvi.spaces.array_space import ArraySpace, require_array_space
from hilbertvi.spaces.operators.linear import Identity, LinearOperator
from hilbertvi.spaces.operators.matrix import Diagonal, wrap_matrix
from hilbertvi.spaces.operators.operator import as_operator
from hilbertvi.spaces.sets.abilities import Bounded, DifferentiableProjection, Rebasable, self_adjoint
from hilbertvi.spaces.sets.base import ConvexSet, within_rounding
from hilbertvi.spaces.sets.cut import Cut
from hilbertvi.spaces.sets.with_cuts import Cuts
from hilbertvi.spaces.space import Space, V, Vector, VectorLike
from hilbertvi.spaces.validation import Matrix


class Ellipsoid(DifferentiableProjection[V], Cuts, Bounded, Rebasable):
    """{x : ⟨A(x − center), x − center⟩ ≤ 1}.

    Parameters
    ----------
    shape
        A, a self-adjoint and positive definite linear operator. Or semi-axes a, one for each
        coefficient, for the set ‖(x − center)/a‖ ≤ 1 in a space whose Gram matrix is diagonal.
    """

    def __init__(self, space: Space[V], shape: LinearOperator | VectorLike, center: VectorLike | None = None) -> None:
        super().__init__(space)
        self.center = space.zero() if center is None else space.as_vector("center", center)
        if isinstance(shape, LinearOperator):
            self._A: Any = as_operator("shape", shape, space)
            return
        arrays = require_array_space("an Ellipsoid with semi-axes", space)
        axes = arrays.nodal_values("the semi-axes", shape)
        if arrays.metric.weights is None or not (np.isfinite(axes) & (axes > 0)).all():
            raise ValueError(
                "semi-axes must be positive and finite, and need a diagonal Gram matrix; else give an operator"
            )
        self._A = Diagonal(arrays, 1 / axes**2)

    def _gauge(self, y: Vector) -> float:
        if (square := self._A(y).inner(y)) < 0:
            raise ValueError("the shape of the Ellipsoid is not positive definite, so the set is not convex")
        return math.sqrt(square)

    def _inverse(self, identity: float, weight: float) -> LinearOperator:
        if isinstance(self._A, Diagonal):
            return Diagonal(self.space, 1 / (identity + weight * self._A._factors))
        return (identity * Identity(self.space) + weight * self._A).inverse if identity else self._A.inverse

    def maximize(self, direction: Vector, near: Vector | None = None) -> Vector:
        self.space.require_member("the direction", direction)
        if direction.norm() == 0:
            return self.project(near or self.center)
        y = self._inverse(0, 1)(direction)
        return self.center + y / self._gauge(y)

    def reach_from(self, x: Vector) -> float:
        inverse = self._inverse(0, 1)
        try:
            largest = inverse._factors.max() if isinstance(inverse, Diagonal) else inverse.norm() * (1 + 1e-6)
        except NotImplementedError:  # the space has no random vectors
            return math.inf
        return (x - self.center).norm() + math.sqrt(largest)

    def level_at(self, x: Vector) -> float:
        return self._gauge(x - self.center) - 1

    def holds_point(self, x: Vector) -> bool:
        return within_rounding(self.level_at(x), 1.0)

    def cuts_at(self, x: Vector, above: float = 0.0) -> list[Cut]:
        if (level := self.level_at(x)) <= max(above, -1):
            return []
        normal = self._A(x - self.center) / (level + 1)
        return [Cut(normal, normal.inner(self.center) + 1, {None: normal})]

    def linearized_projection(self, z: Vector) -> tuple[Vector, LinearOperator]:
        y = outward = z - self.center
        multiplier, resolvent = 0.0, self._inverse(1, 0) if isinstance(self._A, Diagonal) else Identity(self.space)
        if not (length := self._gauge(y)) > 1:
            return z, Identity(self.space)
        # Newton's method on 1/length, which is concave in the multiplier, rises to the root.
        for _ in range(100):
            resolved_normal = resolvent(normal := self._A(y))
            if length <= 1 + 1e-15:
                break
            multiplier += (length - 1) * length**2 / normal.inner(resolved_normal)
            y = (resolvent := self._inverse(1, multiplier))(outward)
            if not (shorter := self._gauge(y)) < length:
                break
            length = shorter
        derivative = self_adjoint(
            self.space,
            lambda v: resolvent(v) - resolved_normal.inner(v) / normal.inner(resolved_normal) * resolved_normal,
        )
        return self.center + y, derivative

    def rebased_to(self, space: ArraySpace) -> ConvexSet | None:
        diagonal = isinstance(self._A, Diagonal)
        if (form := self.space.metric.matrix * self._A._factors if diagonal else self._A.form_matrix()) is None:
            return None
        return of_form(space, form, self.center, diagonal)


def of_form(space: ArraySpace, form: Matrix, center: Vector, diagonal: bool) -> Ellipsoid:
    """The ellipsoid of a quadratic form in the coefficients, in a space with a diagonal Gram matrix."""
    A = Diagonal(space, form.diagonal() / space.metric.weights) if diagonal else wrap_matrix(space, space, form, True)
    return Ellipsoid(space, A, space.wrap_raw(center.raw))
