"""Bounds in coordinates that are turned node by node, as contact on a slanted side needs."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hilbertvi.problems.structure.bounds import SparseBounds
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.operators.matrix import wrap_matrix
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.qp.node_terms import NodeTerms
from hilbertvi.spaces.sets.turned_box import TurnedBox
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array


class TurnedBounds(SparseBounds):
    def __init__(self, F: Operator, C: TurnedBox, terms: NodeTerms) -> None:
        super().__init__(_TurnedOperator(F, C), *terms)
        self._set = C

    def coordinates(self, x: Vector) -> Vector:
        return self._set.into(x, None if self.terms.lengths is None else self.terms.lengths.members)

    def direction(self, v: Vector) -> Array:
        return self._set.direction(v).raw

    def vector(self, coordinates: Array) -> Vector:
        return self._set.back(self.space.wrap_raw(coordinates))

    def dual(self, coordinates: Array) -> Array:
        return np.asarray(self._set.turn.inverse.T @ coordinates)

    def coarser(self, x: Vector) -> None:
        return None


class _TurnedOperator(Operator):
    def __init__(self, F: Operator, C: TurnedBox) -> None:
        self._F, self._set = F, C
        self.domain = self.codomain = C.box.space

    def dual_value(self, x: Vector) -> Array:
        return np.asarray(self._set.turn.matrix.T @ self._F.dual_value(self._set.back(x)))

    def apply_unchecked(self, x: Vector) -> Vector:
        return self._set.direction(self._F(self._set.back(x)))

    def known_sparse(self) -> bool:
        return self._F.known_sparse()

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
        A, turn = self._F.derivative_at(self._set.back(x)), self._set.turn.matrix
        if not sp.issparse(form := A.form_matrix()):
            return LinearOperator(self.domain, self.domain, lambda v: self._set.direction(A(self._set.back(v))))
        turned = wrap_matrix(self.domain, self.domain, sp.csr_array(turn.T @ form @ turn), is_form=True)
        turned.known_symmetric = A.known_symmetric
        return turned
