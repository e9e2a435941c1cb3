"""Bounds at the nodes in coordinates that are turned node by node, as contact on a slanted side needs."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hilbertvi.spaces.array_space import ArraySpace
from hilbertvi.spaces.gram import Gram
from hilbertvi.spaces.linalg.layout import Layout
from hilbertvi.spaces.linalg.rows import compact
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.sets.abilities import DifferentiableProjection, self_adjoint
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.sets.turns import Turn
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import EPS, Array, Matrix


class TurnedBox(DifferentiableProjection):
    """{Qw : lower ≤ w ≤ upper}, for a sparse invertible Q that mixes only the components of each node."""

    _made_of = ("box",)

    def __init__(self, space: ArraySpace, turn: Turn, lower: Array, upper: Array) -> None:
        super().__init__(space)
        self._magnitudes = abs(turn.inverse)
        self.turn, self.box = turn, Box(_TurnedSpace(space, turn), lower, upper)

    def into(self, x: Vector, kinks: Array | None = None) -> Vector:
        """Values that the rounding of the turn has moved off a bound are put back, as are zeros among the `kinks`."""
        w, noise = self.turn.inverse @ x.raw, 16 * EPS * (self._magnitudes @ np.abs(x.raw))
        for bound in self.box.lower_values, self.box.upper_values:
            w = np.where(np.abs(w - bound) <= noise, bound, w)
        if kinks is not None:
            w[kinks] *= np.abs(w[kinks]) > noise[kinks]
        return self.box.space.wrap_raw(w)

    def back(self, w: Vector) -> Vector:
        return self.space.wrap_raw(self.turn.matrix @ w.raw)

    def direction(self, v: Vector) -> Vector:
        return self.box.space.wrap_raw(self.turn.inverse @ v.raw)

    def linearized_projection(self, z: Vector) -> tuple[Vector, LinearOperator]:
        w, derivative = self.box.linearized_projection(self.into(z))
        return self.back(w), self_adjoint(self.space, lambda v: self.back(derivative(self.direction(v))))

    def holds_point(self, x: Vector) -> bool:
        return self.box.holds_point(self.into(x))


def turned_box_of(C: ConvexSet) -> TurnedBox | None:
    """The set itself, or the one that a preimage or an intersection has found itself to be."""
    if not C.may_skip_project("linearized_projection"):
        return None
    return C if isinstance(C, TurnedBox) else C.turned_box() if hasattr(C, "turned_box") else None


class _TurnedGram(Gram):
    def __init__(self, gram: Gram, turn: Turn) -> None:
        self._gram, self._turn = gram, turn

    @cached_property
    def matrix(self) -> Matrix:
        return sp.csr_array(self._turn.matrix.T @ self._gram.matrix @ self._turn.matrix)

    def apply(self, a: Array) -> Array:
        return np.asarray(self._turn.matrix.T @ self._gram.apply(self._turn.matrix @ a))

    def solve(self, b: Array) -> Array:
        return np.asarray(self._turn.inverse @ self._gram.solve(self._turn.inverse.T @ b))

    def dual_norm(self, b: Array) -> float:
        return self._gram.dual_norm(self._turn.inverse.T @ b)


class _TurnedSpace(ArraySpace):
    def __init__(self, space: ArraySpace, turn: Turn) -> None:
        self.dim, self.metric, self.equality_key = space.dim, _TurnedGram(space.metric, turn), object()
        self._space, self._turn = space, turn

    def nodal_weights(self) -> Array:
        return self._space.nodal_weights()

    @cached_property
    def layout(self) -> Layout:
        """Each coarse node is turned as the fine one at its place is."""
        own, inverse, matrix, levels = self._space.layout, self._turn.inverse, self._turn.matrix, []
        for level in own.coarsenings:
            matrix = matrix[level.nodes][:, level.nodes]
            levels.append(replace(level, prolongation=compact(inverse @ level.prolongation @ matrix)))
            inverse = inverse[level.nodes][:, level.nodes]
        return own._replace(
            coarsenings=levels, near_null=None if own.near_null is None else self._turn.inverse @ own.near_null
        )
