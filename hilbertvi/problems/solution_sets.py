"""Sets that are given as the solutions of another problem. An inequality over one has two levels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

from hilbertvi.problems.equilibrium import SplitProblem
from hilbertvi.problems.inclusion import CLEAR_VIOLATION
from hilbertvi.problems.maximization import ConvexMaximization
from hilbertvi.problems.run import CountedOperator, EvaluatingSet, Run
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.spaces.operators.linear import Identity
from hilbertvi.spaces.operators.operator import Operator, as_operator
from hilbertvi.spaces.sets.base import within_rounding
from hilbertvi.spaces.sets.polyhedron import HalfSpace
from hilbertvi.spaces.space import Space, V, Vector, require_space
from hilbertvi.spaces.validation import EPS, describe

MAX_HALVINGS = 60


class Solutions(EvaluatingSet[V]):
    """The solutions of a monotone problem, which form a closed convex set.

    An inequality over it is a bilevel problem, which `BrowderTikhonov` solves by default. The set offers cuts, and no
    projection. Each application of the problem's operator counts as an evaluation.

    Parameters
    ----------
    problem
        The lower level: a `VariationalInequality`, a convex `Minimization` or an `Inclusion`. Its operator must be
        monotone and Lipschitz, and its set must have a projection.
    """

    def __init__(self, problem: VariationalInequality[V]) -> None:
        if not isinstance(problem, VariationalInequality) or isinstance(problem, SplitProblem | ConvexMaximization):
            raise TypeError(
                "problem must be a VariationalInequality, a Minimization or an Inclusion, "
                f"not {describe(problem)}. For the fixed points of a map, use FixedPoints(space, T)."
            )
        if problem.operator.monotone is False:
            raise ValueError("the operator of problem is not monotone, so its solutions need not form a convex set")
        if not problem.has_prox():
            raise ValueError(
                f"Solutions needs the projection onto the problem's set, and the prox of any nonsmooth term on it, "
                f"which {problem.feasible_set!r} does not offer. State the lower level over a simpler set."
            )
        super().__init__(problem.space)
        self.problem = problem

    def cut(self, x: Vector) -> HalfSpace | None:
        self.space.require_member("the point to cut off", x)
        point, normal = self._separation(x)
        depth = normal.inner(x - point)
        # Rounding turns a short normal, so the cut is moved out by what that could cost.
        allowance = min(16 * EPS * x.norm() ** 2, depth / 2)
        if within_rounding((x - point).norm(), x.norm()) or depth <= 0:
            return None
        return HalfSpace(normal, normal.inner(point) + allowance)

    def __repr__(self) -> str:
        return f"Solutions({self.problem!r})"

    def for_run(self, run: Run) -> Self:
        return self.copied(problem=self.problem.for_run(run))

    def broken_assumption(self, x: Vector, y: Vector, at_x: Vector, at_y: Vector) -> str:
        """What two points, with the values of the problem's operator there, prove against it. Mostly nothing."""
        move, change = x - y, at_x - at_y
        noise = move.norm() * max(at_x.norm(), at_y.norm()) + change.norm() * max(x.norm(), y.norm())
        is_long = move.norm() > CLEAR_VIOLATION * max(x.norm(), y.norm())
        if not (is_long and move.inner(change) < -CLEAR_VIOLATION * noise):
            return ""
        return (
            "the operator G of the problem in Solutions is not monotone, since ⟨G(x) − G(y), x − y⟩ is negative for "
            "two points of this run. So its solutions need not form a convex set; check its sign"
        )

    def _separation(self, x: Vector) -> tuple[Vector, Vector]:
        """A forward-backward step y, and an element of the whole operator at y. The solutions lie behind that."""
        G, value = self.problem.operator, self.problem.operator(x)
        step = (x.norm() or 1.0) / (value.norm() or 1.0)
        for _ in range(MAX_HALVINGS):
            y = self.problem.prox(x - step * value, step)
            move, change = x - y, step * (value - G(y))
            if change.norm() <= 0.9 * move.norm():
                break
            step *= 0.5 * min(1.0, move.norm() / change.norm())
        return y, move - change


class FixedPoints(Solutions[V]):
    """{x : T(x) = x}, for a T that is nonexpansive in the norm of the space: ‖T(x) − T(y)‖ ≤ ‖x − y‖.

    With F = I − f for a contraction f, the inequality over this set is the problem of viscosity approximation.
    `BrowderTikhonov` solves it by default. The set offers cuts, and no projection. A method finds the map as
    ``problem.feasible_set.T``, and each application counts as an evaluation.

    Parameters
    ----------
    T
        Any callable from vectors to vectors. An `Operator` can bring its derivative, which saves taking differences.
    """

    def __init__(self, space: Space[V], T: Callable[[V], Vector]) -> None:
        require_space("space", space)
        self.T = as_operator("T", T, space)
        if not isinstance(T, Operator):
            self.T = Operator(space, _CheckedMap(T))  # type: ignore[arg-type]
        super().__init__(VariationalInequality(Identity(space) - self.T, space))

    def __repr__(self) -> str:
        return f"FixedPoints({self.space!r})"

    def for_run(self, run: Run) -> Self:
        return super().for_run(run).copied(T=CountedOperator(self.T, run))

    def broken_assumption(self, x: Vector, y: Vector, at_x: Vector, at_y: Vector) -> str:
        before, after = (x - y).norm(), ((x - at_x) - (y - at_y)).norm()
        if not after - before > CLEAR_VIOLATION * max(v.norm() for v in (x, y, at_x, at_y)):
            return ""
        return (
            f"T is not nonexpansive in the norm of the space: it takes two points that are {before:.6g} apart to two "
            f"that are {after:.6g} apart. So its fixed points need not form a convex set. If it holds a gradient "
            "step, shorten that"
        )

    def _separation(self, x: Vector) -> tuple[Vector, Vector]:
        """A fixed point is no farther from T(x) than from x."""
        image = self.T(x)
        return 0.5 * (x + image), x - image


class _CheckedMap:
    def __init__(self, T: Callable[[Vector], Vector]) -> None:
        self._T = T

    def __call__(self, x: Vector) -> Vector:
        x.space.require_member("the value that T returns", y := self._T(x))
        return y
