"""Certificates for bounds at the nodes, which work on forms and need neither projections nor Riesz maps."""

from __future__ import annotations

import functools
import math
from typing import Any

from hilbertvi.certificates.base import Units
from hilbertvi.certificates.natural import Natural, residual_at_zero
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Iterate
from hilbertvi.solvers.newton.correction import Aim
from hilbertvi.spaces.kernels.linear.factorization import SingularMatrixError
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.abilities.multipliers import multipliers_of
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.sets.nodal_model import NodalModel
from hilbertvi.spaces.sets.whole_space import WholeSpace
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, present


class NodalNatural(Natural):
    """The natural residual where projecting is clipping. The error is estimated by a sparse solve."""

    @classmethod
    def fits(cls, problem: VariationalInequality) -> bool:
        return problem.nodal_model is not None and problem.space.metric.weights is not None

    @property
    def _model(self) -> NodalModel:
        return present(self.problem.nodal_model)

    def doubt_at(self, x: Vector) -> str:
        return present(self.problem.nodal_model).doubt_at(x)

    def error(self, iterate: Iterate, units: Units, aim: Aim, extra: Operator | None = None) -> float:
        if (found := self._by_sparse_solve(iterate.x, aim)) is not None:
            return found
        return super().error(iterate._replace(value=iterate.value or self.problem.operator(iterate.x)), units, aim)

    def _by_sparse_solve(self, x: Vector, aim: Aim) -> float | None:
        """None if the matrix is singular, or F is too far from linear for the step to be believed."""
        nodal = self._model
        inside = nodal.clipped(x)
        try:
            step = nodal.correction(inside)
        except SingularMatrixError:
            return None
        if not math.isfinite(length := step.norm()):
            return None
        if 0 < length <= aim.enough and not self.problem.operator.known_affine():
            beyond = nodal.clipped(inside + max(3.0, aim.accuracy / length) * step)
            if not nodal.unbalanced_slope(inside, step) * nodal.unbalanced_slope(beyond, step) <= 0:
                return None
        if length == 0 and nodal.unbalanced(inside) > 0:  # F′ is infinite
            return None
        return length if inside is x else length + (x - inside).norm()


class NodalBound(NodalNatural):
    """‖F(x) + λ‖ at a feasible x, with λ from the bounds that x touches. It is at least the natural residual."""

    name, needs_values = "bound", False

    @classmethod
    def fits(cls, problem: VariationalInequality) -> bool:
        return problem.nodal_model is not None

    def judged(self, iterate: Iterate, units: Units) -> Iterate:
        return iterate if (x := self._model.clipped(iterate.x)) is iterate.x else Iterate(x)

    def residual(self, iterate: Iterate, units: Units) -> float:
        return self._model.unbalanced(iterate.x)

    def plain_scale(self, start: Iterate) -> float:
        """That of the natural residual, taken on a coarser level of a large problem."""
        if (model := self._model.coarse_model()) is not None:
            coarse = VariationalInequality(*model[:2], nonsmooth=model[2])
            if (scale := residual_at_zero(coarse, zero := coarse.space.zero(), coarse.operator(zero))) > 0:
                return scale
        return residual_at_zero(self.problem, start.x, self.problem.operator(start.x))

    def confirm_plain(self, iterate: Iterate, residual: float, tolerance: float, units: Units) -> float:
        return residual

    def multipliers(self, iterate: Iterate, units: Units) -> Any:
        if isinstance(self.problem.feasible_set, WholeSpace) and self.problem.nonsmooth is None:
            return None
        reporter = self.problem.feasible_set if self.problem.nonsmooth is None else None
        return functools.partial(_multipliers, reporter, iterate.x, self._model.resisted(iterate.x))


def _multipliers(reporter: ConvexSet | None, x: Vector, force: Array) -> Any:
    """Left until they are asked for, since the Riesz map may cost as much as the solve did."""
    normal = x.space.riesz(force)
    return normal if reporter is None else multipliers_of(reporter, x, normal)
