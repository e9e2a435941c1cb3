"""The residual for boxes in which a projection would cost as much as the whole problem."""

from __future__ import annotations

import functools
from typing import Any

from hilbertvi.certificates.base import Certificate
from hilbertvi.certificates.natural import Natural, natural_error_bound
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Iterate
from hilbertvi.spaces.sets.base import WholeSpace
from hilbertvi.spaces.sets.nodal import Nodal
from hilbertvi.spaces.space import Vector


class NodalBound(Certificate):
    """‖F(x) + λ‖ at a feasible x, with λ from the bounds that x touches. It is at least the natural residual.

    The scale is that of the natural residual, taken on a coarser level of a large problem.
    """

    name, needs_values = "bound", False

    def __init__(self, problem: Any, nodal: Nodal, start: Vector) -> None:
        self._problem, self._nodal, self.scale = problem, nodal, 0.0
        if (model := nodal.coarse_model()) is not None:
            coarse = VariationalInequality(*model[:2], nonsmooth=model[2])
            self.scale = Natural(coarse, zero := coarse.space.zero(), coarse.operator(zero)).scale
        if not self.scale > 0:
            self.scale = Natural(problem, start, problem.operator(start)).scale

    def judged(self, iterate: Iterate) -> Iterate:
        return iterate if (x := self._nodal.clipped(iterate.x)) is iterate.x else Iterate(x)

    def residual(self, iterate: Iterate) -> float:
        return self._nodal.unbalanced(iterate.x)

    def multipliers(self, iterate: Iterate) -> Any:
        if isinstance(self._problem.feasible_set, WholeSpace) and self._problem.nonsmooth is None:
            return None
        return functools.partial(self._problem.space.riesz, self._nodal.resisted(iterate.x))

    def error_bound(self, residual: float) -> float | None:
        return natural_error_bound(self._problem.operator, residual)
