"""Equilibrium problems, and those whose image must also minimise a function."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

from hilbertvi.problems.maximization import ConvexMaximization
from hilbertvi.problems.run import Run
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.spaces.operators.differences import DifferenceQuotient
from hilbertvi.spaces.operators.linear import Identity, LinearOperator
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.sets.whole_space import WholeSpace, as_set
from hilbertvi.spaces.space import Space, Vector
from hilbertvi.spaces.terms.convex_function import ConvexFunction
from hilbertvi.spaces.validation import EPS, describe, require_callable, require_positive


class EquilibriumProblem(VariationalInequality):
    """Find x ∈ C with f(x, y) ≥ 0 for all y ∈ C, where f(x, x) = 0 and f(x, ·) is convex.

    That is the variational inequality for the subgradient, so where f is smooth every method applies.

    Parameters
    ----------
    bifunction
        f. It serves to check the subgradient at the start.
    subgradient
        ``subgradient(x)`` is one of f(x, ·) at x, as a Riesz representer. It may jump.
    """

    def __init__(
        self,
        bifunction: Callable[[Any, Any], float],
        subgradient: Callable[[Any], Vector],
        feasible_set: ConvexSet | Space,
    ) -> None:
        require_callable("bifunction", bifunction)
        require_callable("subgradient", subgradient)
        super().__init__(subgradient, feasible_set)
        self.bifunction = bifunction

    def check_start(self, x: Vector) -> None:
        if not self.has_prox() or not 0 < (slope := self.operator(x := self.prox(x, 1.0))).norm() < math.inf:
            return
        length = x.norm() or 1.0
        allowed = 1e-7 * slope.norm() * length
        if abs(diagonal := float(self.bifunction(x, x))) > allowed:
            raise ValueError(
                f"the bifunction must vanish at (x, x), but is {diagonal:g} at the start. Subtract f(x, x)."
            )
        for sign in (1, -1):
            y = self.prox(x + sign * 1e-2 * length / slope.norm() * slope, 1.0)
            if float(self.bifunction(x, y)) < slope.inner(y - x) - allowed:
                raise ValueError(
                    "f(x, y) ≥ ⟨subgradient(x), y − x⟩ fails near the start. The bifunction must be convex in "
                    "y, and the subgradient taken in y, as a Riesz representer."
                )


class SplitProblem(VariationalInequality):
    """Find a solution x of `problem` whose image Ax minimises g over `target`.

    g is a smooth part, known by its `gradient`, plus a `nonsmooth` one. With neither, Ax need only lie
    in the target. The residual is the larger of the problem's and ‖Ax − T(Ax)‖, where T is the
    proximal gradient step for g; each is weighted by its own scale.

    Parameters
    ----------
    problem
        A `VariationalInequality` or an `EquilibriumProblem`.
    operator
        A, linear, with an adjoint. Its codomain may be any space.
    target
        A set with a projection. By default the whole codomain.
    lipschitz
        That of the gradient. By default it is estimated, which the paper's algorithms do not accept.
    """

    def __init__(
        self,
        problem: VariationalInequality,
        operator: LinearOperator,
        target: ConvexSet | Space | None = None,
        *,
        gradient: Callable[[Any], Vector] | None = None,
        lipschitz: float | None = None,
        nonsmooth: ConvexFunction | None = None,
    ) -> None:
        if not isinstance(problem, VariationalInequality) or isinstance(problem, SplitProblem | ConvexMaximization):
            raise TypeError(
                f"problem must be a VariationalInequality or an EquilibriumProblem, not {describe(problem)}"
            )
        if not isinstance(operator, LinearOperator):
            raise TypeError(f"operator must be linear, such as a LinearOperator or a Load, not {describe(operator)}")
        self.target = as_set("target", operator.codomain if target is None else target)
        if (operator.domain, operator.codomain) != (problem.space, self.target.space):
            raise ValueError(
                f"the operator must map {problem.space!r} to {self.target.space!r}, but is {operator!r}. "
                "Build the target on operator.codomain."
            )
        super().__init__(problem.operator, problem.feasible_set, nonsmooth=problem.nonsmooth)
        self.problem, self.coupling, self.has_gradient = problem, operator, gradient is not None
        self.gradient = gradient
        self.lipschitz = None if lipschitz is None else require_positive("lipschitz", lipschitz)
        self._lower = VariationalInequality(
            gradient or 0 * Identity(operator.codomain), self.target, nonsmooth=nonsmooth
        )
        if not self._lower.has_prox():
            raise ValueError(
                f"the target needs a projection, and the nonsmooth term a prox on it; {self.target!r} has none"
            )

    def split_residual(self, x: Vector) -> float:
        """‖Ax − T(Ax)‖, which is zero exactly where Ax minimises g over the target."""
        return self.split_defect(self.coupling(x)).norm()

    def check_start(self, x: Vector) -> None:
        self.problem.check_start(x)

    def for_run(self, run: Run) -> Self:
        target = run.own_copy(self.target)
        return super().for_run(run).replaced(target=target, _lower=self._lower.replaced(run=run, feasible_set=target))

    def split_defect(self, z: Vector, step: float | None = None) -> Vector:
        return self._lower.natural_map(z, self._lower.operator(z), step or 1 / self.gradient_lipschitz)

    def split_penalty(self, weight: float) -> Operator:
        """x ↦ weight·A*(Ax − T(Ax)), which is monotone and vanishes where the split condition holds."""
        A, lower, step = self.coupling, self._lower, 1 / self.gradient_lipschitz

        def derivative(x: Vector) -> LinearOperator:
            slope, identity = lower.operator(z := A(x)), Identity(A.codomain)
            projector = lower.linearized_prox(z - step * slope, step)[1]
            if self.has_gradient:
                length = z.norm() or step * slope.norm()
                projector = projector @ (identity - step * DifferenceQuotient(lower.operator, z, slope, length))
            return weight * A.adjoint @ (identity - projector) @ A

        return Operator(self.space, lambda x: weight * A.adjoint(self.split_defect(A(x))), derivative=derivative)

    @cached_property
    def gradient_lipschitz(self) -> float:
        """The Lipschitz constant, or what a few power steps at zero make of it."""
        if self.lipschitz or not self.has_gradient:
            return self.lipschitz or 1.0
        G, zero = self._lower.operator, self.target.space.zero()
        found, v = 0.0, G(zero)
        v = v if v.norm() else self.coupling(self.operator(self.prox(self.space.zero(), 1.0)))
        for _ in range(5):
            if not v.norm():
                break
            found = max(found, (v := G(v / v.norm()) - G(zero)).norm())
        return found or 1.0

    def prox_of_g(self, z: Vector, step: float, on_target: bool) -> Vector:
        lower = self._lower if on_target else self._lower.replaced(feasible_set=WholeSpace(z.space))
        if not self.has_gradient:
            return lower.prox(z, step)
        y, length = z, 2 / (self.gradient_lipschitz + 2 / step)
        for _ in range(10_000):
            y, before = lower.prox(y - length * (lower.operator(y) + (y - z) / step), length), y
            if (y - before).norm() <= 4 * EPS * z.norm():
                break
        return y


def as_split(problem: VariationalInequality) -> SplitProblem:
    """For a method that has been checked to fit only a `SplitProblem`."""
    assert isinstance(problem, SplitProblem)
    return problem
