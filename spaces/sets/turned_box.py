"""Bounds at the nodes in coordinates that are turned node by node, as contact on a slanted side needs."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from hilbertvi.spaces.array_space import ArraySpace
from hilbertvi.spaces.gram import Gram
from hilbertvi.spaces.kernels.linear.hierarchy import compact
from hilbertvi.spaces.kernels.linear.layout import Layout
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.operators.matrix import wrap_matrix
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.abilities.differentiable import DifferentiableProjection, self_adjoint
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.sets.nodal import Nodal
from hilbertvi.spaces.sets.nodal_model import NodalModel, Step
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import EPS, Array, Matrix


class TurnedBox(DifferentiableProjection):
    """{Qw : lower ≤ w ≤ upper}, for a sparse orthogonal Q that mixes only the components of each node."""

    def __init__(self, space: ArraySpace, turn: Matrix, lower: Array, upper: Array) -> None:
        super().__init__(space)
        self._magnitudes = abs(turn).T
        self._turn, self._box = turn, Box(_TurnedSpace(space, turn), lower, upper)

    def _into(self, x: Vector) -> Vector:
        """Values that the rounding of the turn has moved off a bound are put back."""
        w, noise = self._turn.T @ x.raw, 16 * EPS * (self._magnitudes @ np.abs(x.raw))
        for bound in self._box.lower_values, self._box.upper_values:
            w = np.where(np.abs(w - bound) <= noise, bound, w)
        return self._box.space.wrap_raw(w)

    def _back(self, w: Vector) -> Vector:
        return self.space.wrap_raw(self._turn @ w.raw)

    def _direction(self, v: Vector) -> Vector:
        return self._box.space.wrap_raw(self._turn.T @ v.raw)

    def linearized_projection(self, z: Vector) -> tuple[Vector, LinearOperator]:
        w, derivative = self._box.linearized_projection(self._into(z))
        return self._back(w), self_adjoint(self.space, lambda v: self._back(derivative(self._direction(v))))

    def holds_point(self, x: Vector) -> bool:
        return self._box.holds_point(self._into(x))


def turned_box_of(C: Any) -> TurnedBox | None:
    """The set itself, or the one that a preimage or an intersection has found itself to be."""
    if not C.may_skip_project("linearized_projection"):
        return None
    return C if isinstance(C, TurnedBox) else C.turned_box() if hasattr(C, "turned_box") else None


def turned_model(F: Operator, C: ConvexSet, nonsmooth: Any) -> NodalModel | None:
    if nonsmooth is not None or (turned := turned_box_of(C)) is None:
        return None
    inner = Nodal.of(_TurnedOperator(F, turned), turned._box, None)
    return None if inner is None else _TurnedModel(inner, turned)


class _TurnedGram(Gram):
    def __init__(self, gram: Gram, turn: Matrix) -> None:
        self._gram, self._turn = gram, turn

    @cached_property
    def matrix(self) -> Matrix:
        return sp.csr_array(self._turn.T @ self._gram.matrix @ self._turn)

    def apply(self, a: Array) -> Array:
        return np.asarray(self._turn.T @ self._gram.apply(self._turn @ a))

    def solve(self, b: Array) -> Array:
        return np.asarray(self._turn.T @ self._gram.solve(self._turn @ b))

    def dual_norm(self, b: Array) -> float:
        return self._gram.dual_norm(self._turn @ b)


class _TurnedSpace(ArraySpace):
    def __init__(self, space: ArraySpace, turn: Matrix) -> None:
        self.dim, self.metric, self.equality_key = space.dim, _TurnedGram(space.metric, turn), object()
        self._space, self._turn = space, turn

    def nodal_weights(self) -> Array:
        return self._space.nodal_weights()

    @cached_property
    def layout(self) -> Layout:
        """Each coarse node is turned as the fine one at its place is."""
        own, turn, levels = self._space.layout, self._turn, []
        for level in own.coarsenings:
            coarse = turn[level.nodes][:, level.nodes]
            levels.append(level._replace(prolongation=compact(turn.T @ level.prolongation @ coarse)))
            turn = coarse
        return own._replace(
            coarsenings=levels, near_null=None if own.near_null is None else self._turn.T @ own.near_null
        )


class _TurnedOperator(Operator):
    def __init__(self, F: Operator, C: TurnedBox) -> None:
        self._F, self._set = F, C
        self.domain = self.codomain = C._box.space

    def dual_value(self, x: Vector) -> Array:
        return np.asarray(self._set._turn.T @ self._F.dual_value(self._set._back(x)))

    def apply_unchecked(self, x: Vector) -> Vector:
        return self._set._direction(self._F(self._set._back(x)))

    def known_affine(self) -> bool:
        return self._F.known_affine()

    def knows_derivative(self) -> bool:
        return self._F.knows_derivative()

    def derivative_at(self, x: Vector) -> LinearOperator:
        return self._constant_derivative if self.known_affine() else self._turned_derivative(x)

    @cached_property
    def _constant_derivative(self) -> LinearOperator:
        return self._turned_derivative(self.domain.zero())

    def _turned_derivative(self, x: Vector) -> LinearOperator:
        A, turn = self._F.derivative_at(self._set._back(x)), self._set._turn
        if not sp.issparse(form := A.form_matrix()):
            return LinearOperator(self.domain, self.domain, lambda v: self._set._direction(A(self._set._back(v))))
        turned = wrap_matrix(self.domain, self.domain, sp.csr_array(turn.T @ form @ turn), is_form=True)
        turned.known_symmetric = A.known_symmetric
        return turned


class _TurnedModel(NodalModel):
    def __init__(self, inner: Nodal, C: TurnedBox) -> None:
        self._inner, self._set = inner, C
        self._last: tuple[Any, Any] = None, None

    def _into(self, x: Vector) -> Vector:
        """The inner model knows its last point by identity."""
        if self._last[0] is not x:
            self._last = x, self._set._into(x)
        return self._last[1]

    def clipped(self, x: Vector) -> Vector:
        inside = self._inner.clipped(w := self._into(x))
        return x if inside is w else self._set._back(inside)

    def newton_point(self, x: Vector, warm: bool, rtol: float) -> Step:
        step = self._inner.newton_point(self._into(x), warm, rtol)
        return step._replace(point=self._set._back(step.point))

    def slope(self, x: Vector, direction: Vector) -> float:
        return self._inner.slope(self._into(x), self._set._direction(direction))

    def unbalanced(self, x: Vector) -> float:
        return self._inner.unbalanced(self._into(x))

    def unbalanced_slope(self, x: Vector, direction: Vector) -> float:
        return self._inner.unbalanced_slope(self._into(x), self._set._direction(direction))

    def resisted(self, x: Vector) -> Array:
        return np.asarray(self._set._turn @ self._inner.resisted(self._into(x)))

    def correction(self, x: Vector) -> Vector:
        return self._set._back(self._inner.correction(self._into(x)))

    def doubt_at(self, x: Vector) -> str:
        return self._inner.doubt_at(self._into(x))
