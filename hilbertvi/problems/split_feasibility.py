"""Split feasibility problems."""

from hilbertvi.problems.equilibrium import SplitProblem
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.spaces.operators.linear import Identity, LinearOperator
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.sets.whole_space import as_set
from hilbertvi.spaces.space import Space


class SplitFeasibility(SplitProblem):
    """Find x in `feasible_set` whose image under the linear `operator` lies in `target`.

    It is the `SplitProblem` with F = 0. A method for inequalities is given the operator A*(Ax − P(Ax))/‖A‖², with P
    the projection onto the target, whose Lipschitz constant is one.
    """

    def __init__(self, feasible_set: ConvexSet | Space, operator: LinearOperator, target: ConvexSet | Space) -> None:
        C = as_set("feasible_set", feasible_set)
        super().__init__(VariationalInequality(0 * Identity(C.space), C), operator, as_set("target", target))
