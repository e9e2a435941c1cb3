"""The default method for split and equilibrium problems."""

from __future__ import annotations

import contextlib
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

from hilbertvi.problems.equilibrium import EquilibriumProblem, SplitProblem
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.anchored.fspa import FSPA
from hilbertvi.solvers.method import Evidence, Iterate, Method, ReadsRun, without_nodal
from hilbertvi.solvers.split.algorithms import INCONSISTENT
from hilbertvi.solvers.steps import jumps_near, stretch_along_value
from hilbertvi.spaces.sets.splitting import Constraint
from hilbertvi.spaces.sets.whole_space import WholeSpace
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import require_positive

LOOK_FOR_JUMPS_EVERY = 25


@dataclass(frozen=True, repr=False)
class SplitPenalty(ReadsRun):
    """Solves the one variational inequality for F + κ·A*(Ax − T(Ax)), with no diminishing steps.

    The added term is monotone, and vanishes exactly where the split condition holds. So if F is
    monotone and the split problem has a solution, the two problems have the same solutions, for any
    κ > 0. A solution of this one at which the term does not vanish shows the split problem to be
    inconsistent. If the subgradient of an `EquilibriumProblem` turns out to jump, `FSPA` takes over.

    Parameters
    ----------
    method
        For that inequality. By default the fastest that fits.
    weight
        κ. By default it balances the two terms.
    """

    method: Any = None
    weight: float | None = None

    assumes = "the operator or bifunction is monotone, and g is convex"
    improves_start = True
    _kinds = ("split", "inequality")

    def __post_init__(self) -> None:
        if self.weight is not None:
            require_positive("weight", self.weight)

    def is_good_default(self, problem: VariationalInequality) -> bool:
        return problem.family_name == "split" or isinstance(problem, EquilibriumProblem)

    def _delegate(self, problem: VariationalInequality) -> Method:
        from hilbertvi.solvers.selection import choose_method

        return choose_method(_with_operator(problem, problem.operator.__call__), self.method)

    def certificates(self, problem: VariationalInequality) -> tuple[Evidence, ...]:
        return without_nodal(self._delegate(problem).certificates(problem))

    def misfit(self, problem: VariationalInequality) -> str | None:
        if not self.is_good_default(problem):
            return "it is for a SplitProblem or an EquilibriumProblem"
        try:
            self._delegate(problem)
        except ValueError as error:
            return str(error).rstrip(".")
        return None

    def iterate(self, problem: VariationalInequality, start: Vector) -> Generator[Iterate, None, str]:
        with self._aside():
            penalty = self._penalty(problem, start)
        whole = _with_operator(problem, problem.operator if penalty is None else problem.operator + penalty)
        source, x, k = iter(self._delegate(problem).for_run(self.run).iterate(whole, start)), start, 0
        may_jump = self.method is None and isinstance(getattr(problem, "problem", problem), EquilibriumProblem)
        while True:
            reason, k = None, k + 1
            try:
                iterate = next(source)
                x = (iterate.witness or iterate).x
                yield iterate._replace(value=None)
            except StopIteration as end:
                reason = end.value or "the method has no further iterate"
            if (reason or k % LOOK_FOR_JUMPS_EVERY == 0) and may_jump and jumps_near(whole, x):
                source, may_jump = FSPA(oracle="level").iterate(whole, x), False
            elif penalty and self._is_inconsistent(whole, x, penalty, 1e-5 if reason else 1e-7):
                return INCONSISTENT
            elif reason:
                return reason

    def posed(self, problem: VariationalInequality) -> VariationalInequality:
        return self._delegate(problem).posed(problem)

    def _aside(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext() if self.run is None else self.run.uncharged()

    def _is_inconsistent(self, whole: VariationalInequality, x: Vector, penalty: _Penalty, accuracy: float) -> bool:
        with self._aside():
            return not (self.run and self.run.is_fixed) and _balances(whole, x, penalty, accuracy)

    def _penalty(self, problem: VariationalInequality, x: Vector) -> Any:
        if not isinstance(problem, SplitProblem):
            return None
        A, weight, value = problem.coupling, self.weight, problem.operator(x)
        if weight is None:
            norm = Constraint(A, problem.target).estimate_norm([x, value, A.adjoint(problem.split_misfit(A(x)))])
            free = problem.replaced(feasible_set=WholeSpace(problem.space), nonsmooth=None)
            weight = stretch_along_value(problem if problem.has_prox() else free, x, value) / (norm**2 or 1.0)
        return _Penalty(problem, weight)


@dataclass(frozen=True)
class _Penalty:
    problem: SplitProblem
    weight: float

    def __call__(self, x: Vector) -> Vector:
        A = self.problem.coupling
        return self.weight * A.adjoint(self.problem.split_misfit(A(x)))


def _with_operator(problem: VariationalInequality, operator: Any) -> VariationalInequality:
    return VariationalInequality(operator, problem.feasible_set, nonsmooth=problem.nonsmooth)


def _balances(whole: VariationalInequality, x: Vector, penalty: _Penalty, accuracy: float) -> bool:
    """Whether x solves the penalised problem, far more closely than it meets the split condition."""
    misfit, size = penalty.problem.split_residual(x), penalty.problem.coupling(x).norm()
    if not whole.has_prox() or misfit <= 1e-9 * size:
        return False
    # For a consistent problem, ⟨residual, x − solution⟩ is at least of the order of weight·misfit².
    length, value = x.norm() or 1.0, whole.operator(x)
    step = 1e-2 * length / max(value.norm(), penalty.weight * misfit**2 / length)
    left = whole.natural_map(x, value, step).norm() / step
    return left * length <= accuracy * penalty.weight * misfit**2
