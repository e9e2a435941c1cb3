"""Tikhonov continuation."""

import itertools
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any

from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Iterate, ProjectionMethod
from hilbertvi.solvers.newton.semismooth import Newton
from hilbertvi.solvers.steps import local_lipschitz
from hilbertvi.spaces.operators.linear import Identity
from hilbertvi.spaces.product import carried_over
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import EPS, require_between, require_positive

MAX_NEWTON_STEPS = 100


@dataclass(frozen=True, kw_only=True, repr=False)
class Tikhonov(ProjectionMethod):
    """For a monotone, piecewise smooth F. Converges in norm to the solution of least norm, whatever the start.

    An iteration solves the problem for F + ε(x − center) by `Newton`, whose steps are the inner
    iterations, and then multiplies ε by `factor`.

    Parameters
    ----------
    center
        A vector or a function. If given, the limit is the solution nearest to it.
    regularization
        The first ε. By default, an estimate of ‖F′‖.
    """

    center: Any = field(default=None, repr=False)
    regularization: float | None = None
    factor: float = 0.1

    assumes = "F is monotone and piecewise smooth"
    selects_solution = True

    def __post_init__(self) -> None:
        require_between("factor", self.factor, 0, 1)
        if self.regularization is not None:
            require_positive("regularization", self.regularization)

    def iterate(self, problem: VariationalInequality, start: Vector) -> Generator[Iterate, None, str]:
        space, F, x = problem.space, problem.operator, start
        center = carried_over(self.center, space) if isinstance(self.center, Vector) else self.center
        center = space.zero() if center is None else space.as_vector("center", center)
        nearest = problem.prox(center, 1.0)
        first = epsilon = self.regularization or local_lipschitz(problem, nearest, F(nearest))
        while epsilon > EPS * first:
            G = F + epsilon * (Identity(space) - center)
            regularized = VariationalInequality(G, problem.feasible_set, nonsmooth=problem.nonsmooth)
            steps = 0
            for x, value, *_ in itertools.islice(Newton().iterate(regularized, x), MAX_NEWTON_STEPS):  # noqa: B020
                steps += 1
                # The error is about the residual over ε, and must stay small against the change still to come.
                error = regularized.natural_map(x, value or G(x), 1 / first).norm() * first / epsilon
                if error <= max(1e-3 * epsilon / first, 10 * EPS * first / epsilon) * max(x.norm(), center.norm()):
                    break
            yield Iterate(x, inner_iterations=steps)
            epsilon *= self.factor
        return "the regularisation has reached the level of rounding"
