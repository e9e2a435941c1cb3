"""A nonlinear problem with bounds at the nodes, restricted to the functions of a coarser level."""

from __future__ import annotations

import numpy as np

from hilbertvi.spaces.array_space import Euclidean
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.operators.matrix import wrap_matrix
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array


class CoarseOperator(Operator):
    """PᵀF(Px), for the first coarsening of F's space. It needs nothing of F but its values and derivatives."""

    def __init__(self, F: Operator) -> None:
        layout = F.domain.layout
        self._F, self.coarsening = F, layout.coarsenings[0]
        self.domain = self.codomain = Euclidean(len(self.coarsening.nodes))
        vars(self.domain)["layout"] = layout.at(self.coarsening.nodes)._replace(coarsenings=layout.coarsenings[1:])
        self._restriction = self.coarsening.restriction

    def prolonged(self, x: Vector) -> Vector:
        return self._F.domain.wrap_raw(self.coarsening.prolongation @ x.raw)

    def dual_value(self, x: Vector) -> Array:
        return np.asarray(self._restriction @ self._F.dual_value(self.prolonged(x)))

    def apply_unchecked(self, x: Vector) -> Vector:
        return self.domain.wrap_raw(self.dual_value(x))

    def knows_derivative(self) -> bool:
        return True

    def derivative_at(self, x: Vector) -> LinearOperator:
        fine = self._F.derivative_at(self.prolonged(x))
        form = self._restriction @ fine.form_matrix() @ self.coarsening.prolongation
        derivative = wrap_matrix(self.domain, self.domain, form, is_form=True)
        derivative.known_symmetric = fine.known_symmetric
        return derivative
