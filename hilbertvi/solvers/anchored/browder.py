"""The default method for an inequality over `Solutions` or `FixedPoints`."""

from collections.abc import Generator
from dataclasses import dataclass

from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.anchored.two_levels import TwoLevels, has_two_levels, why_no_path
from hilbertvi.solvers.method import Iterate, Method
from hilbertvi.spaces.space import Vector


@dataclass(frozen=True, repr=False)
class BrowderTikhonov(Method):
    """For an inequality over `Solutions` or `FixedPoints`. Converges in norm if F is strongly monotone.

    With 0 ∈ G(x) + B(x) the lower level, or G = I − T, an iteration solves::

        0 ∈ εF(x) + G(x) + B(x)

    by `Newton`, whose steps are the inner iterations, and divides ε by ten. For F = I − f this is the implicit
    viscosity scheme. The iterates are the limits that Richardson's extrapolation finds from these solutions.
    ``details["regularization"]`` is the last ε, in units in which F and G have like slopes.
    """

    assumes = "F and the lower level are monotone and piecewise smooth, and any T is nonexpansive"
    problem_types = (VariationalInequality,)
    selects_solution = True

    def why_unsupported(self, problem: VariationalInequality) -> str | None:
        return why_no_path(problem) if has_two_levels(problem) else "it is for a set of Solutions or FixedPoints"

    def iterate(self, problem: VariationalInequality, start: Vector) -> Generator[Iterate, None, str]:
        path = TwoLevels(problem, start).path()
        while True:
            try:
                point = next(path)
            except StopIteration as end:
                return end.value
            yield Iterate(point.x, None, point, point.newton_steps, details={"regularization": point.epsilon})
