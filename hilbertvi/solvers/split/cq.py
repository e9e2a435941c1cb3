"""Byrne's CQ method."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from hilbertvi.problems.equilibrium import SplitProblem, as_split
from hilbertvi.problems.split_feasibility import SplitFeasibility
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Iterate
from hilbertvi.solvers.steps import SteppedMethod, step_in
from hilbertvi.spaces.sets.splitting import Constraint
from hilbertvi.spaces.space import Vector


@dataclass(frozen=True, repr=False)
class CQ(SteppedMethod):
    """For a `SplitFeasibility`. Converges weakly, with one evaluation and two projections an iteration::

        x_next = P_C(x − step A*(Ax − P_Q(Ax)))

    Parameters
    ----------
    step
        A number or a sequence, safe below 2/‖A‖². By default it is 1/‖A‖².

    References
    ----------
    C. Byrne, Inverse Problems 18 (2002), 441-453.
    """

    assumes = "the problem has a solution"
    stall_reason = "the problem may be inconsistent, which SplitPenalty() would show"
    problem_types = (SplitProblem,)

    def why_unsupported(self, problem: VariationalInequality) -> str | None:
        return (
            super().why_unsupported(problem)
            if isinstance(problem, SplitFeasibility)
            else "it is for a SplitFeasibility"
        )

    def iterate(self, problem: VariationalInequality, start: Vector) -> Iterator[Iterate]:
        split, x, usual = as_split(problem), start, None
        A = split.coupling
        for k in itertools.count():
            # F is zero here. It is added so that a pass through A and its adjoint counts as an evaluation.
            slope = A.adjoint(split.split_defect(A(x))) + problem.operator(x)
            if self.step is None and usual is None:
                usual = 1 / (Constraint(A, split.target).estimate_norm([x, slope]) or 1.0) ** 2
            x = problem.forward_step(x, usual or step_in(self.step, k), slope)
            yield Iterate(x)
