"""Bounds after a sparse change of coordinates, as contact on a slanted side or between two bodies needs."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from hilbertvi.spaces.array_space import ArraySpace
from hilbertvi.spaces.gram import Gram
from hilbertvi.spaces.linalg.factorization import SingularMatrixError
from hilbertvi.spaces.linalg.hierarchy import Coarsening, Deferred
from hilbertvi.spaces.linalg.layout import Layout
from hilbertvi.spaces.linalg.rows import compact
from hilbertvi.spaces.linalg.sparse_inverse import sparse_inverse
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.sets.abilities import DifferentiableProjection, self_adjoint
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.sets.turns import Turn
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import EPS, Array, Matrix


class TurnedBox(DifferentiableProjection):
    """{Qw : lower ≤ w ≤ upper}, for a sparse invertible Q."""

    _made_of = ("box",)

    def __init__(self, space: ArraySpace, turn: Turn, lower: Array, upper: Array) -> None:
        super().__init__(space)
        self._magnitudes = abs(turn.inverse), abs(turn.matrix)
        self.turn, self.box = turn, Box(_TurnedSpace(space, turn), lower, upper)

    def into(self, x: Vector, kinks: Array | None = None) -> Vector:
        """Values that the rounding of the turn has moved off a bound are put back, as are zeros among the `kinks`."""
        w, (inverse, matrix) = self.turn.inverse @ x.raw, self._magnitudes
        noise = 16 * EPS * (inverse @ (matrix @ np.abs(w)))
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
        own, inverse = self._space.layout, self._turn.inverse
        return own._replace(
            coarsenings=Deferred(partial(_turned_levels, own.coarsenings, inverse)) if len(own.coarsenings) else (),
            near_null=None if own.near_null is None else inverse @ own.near_null,
        )


def _turned_levels(plain: Sequence[Coarsening], inverse: Matrix) -> list[Coarsening]:
    """A coarse unknown is the value that the fine one at its place takes on a coarse function."""
    levels = []
    with contextlib.suppress(SingularMatrixError):
        for level in plain:
            from_plain = sp.csr_array(inverse @ level.prolongation)
            inverse = from_plain[level.nodes]
            levels.append(replace(level, prolongation=compact(from_plain @ sparse_inverse(inverse))))
    return levels
