"""The optimality conditions for constraints Kx ∈ T, as one inclusion in x and the multipliers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Iterate
from hilbertvi.solvers.newton.correction import Estimate, corrected
from hilbertvi.solvers.newton.linearized_map import Goal, NormalMap
from hilbertvi.spaces.operators.blocks import BlockDiagonal, Component, Inclusion
from hilbertvi.spaces.operators.linear import Identity, LinearOperator
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.product import ProductSpace
from hilbertvi.spaces.sets.abilities import linearized_projection
from hilbertvi.spaces.sets.splitting import Constraint, Multipliers
from hilbertvi.spaces.space import Vector


class KKTPoint(NamedTuple):
    x: Vector
    multipliers: Multipliers
    estimate: Estimate
    settled: bool


class Lagrangian:
    """0 ∈ (F(x) + ΣK*λ, −Kx) + (the normal cone of the simple set, the subdifferential of T's support function).

    `relaxed` is the problem on the simple set, and the conditions are set up about x and `multipliers`. Each λ is held
    as τ‖K‖λ, which has the units of x. τ is `step`, or less if that would make them longer than x: large
    multipliers come from nearly dependent constraints, whose equations are far better conditioned so.
    """

    def __init__(
        self,
        relaxed: VariationalInequality,
        constraints: Sequence[Constraint],
        near: Iterate,
        step: float,
        length: float,
    ) -> None:
        self._relaxed, self._constraints, self._near, self._length = relaxed, constraints, near, length
        self._norms = [c.estimate_norm([near.x, near.value]) or 1.0 for c in constraints]
        pull = sum(norm * own.norm() for norm, own in zip(self._norms, near.multipliers, strict=True))
        self._step = min(step, length / pull) if pull else step
        self._space = space = ProductSpace(relaxed.space, *(c.target.space for c in constraints))
        self._into, self._out = Inclusion(space, 0), Component(space, 0)
        terms = []
        for i, (constraint, norm) in enumerate(zip(constraints, self._norms, strict=True), 1):
            K = Inclusion(space, i) @ constraint.operator @ self._out
            terms.append((K.adjoint - K) / (self._step * norm))
        self._coupling = sum(terms[1:], terms[0])

    def correction(self, goal: Goal, extra: Operator | None = None, rounds: int = 6) -> KKTPoint:
        """`extra` is a further term of F."""
        x, value, multipliers = self._near[:3]
        into, out, F = self._into, self._out, self._relaxed.operator
        equation = NormalMap(
            F=into @ F @ out,
            backward=self._backward,
            step=self._step,
            length=self._length,
            extra=self._coupling if extra is None else self._coupling + into @ extra @ out,
            primal=into @ out,
            measured=out,
            normal=self._normal,
            affine=extra is None and F.known_affine(),
        )
        scaled = [self._step * norm * own for norm, own in zip(self._norms, multipliers, strict=True)]
        found = corrected(equation, self._space.vector([x, *scaled]), into(value), goal, rounds)
        point, *scaled = self._space.parts_of(found.point)
        multipliers = Multipliers(m / (self._step * norm) for norm, m in zip(self._norms, scaled, strict=True))
        return KKTPoint(point, multipliers, found.estimate, found.is_settled)

    def polished(self) -> KKTPoint:
        """The correction for a method that wants the point, to rounding, and need not know what it may have missed."""
        goal = Goal(1e-11 * self._length, float("inf"), 1e-12 * self._length, hidden_sigma=1e-4)
        return self.correction(goal, rounds=12)

    def _normal(self, z: Vector, point: Vector) -> Vector:
        """A bound of a small row would be lost in the difference from a large multiplier."""
        first, *others = self._space.parts_of(z)
        parts = zip(self._constraints, self._norms, others, strict=True)
        nearest = [constraint.target.project(norm * w) / norm for constraint, norm, w in parts]
        return self._space.vector([first - self._out(point), *nearest])

    def _backward(self, z: Vector) -> tuple[Vector, LinearOperator]:
        first, *others = self._space.parts_of(z)
        x, derivative = self._relaxed.linearized_prox(first, self._step)
        points, derivatives = [x], [derivative]
        for constraint, norm, w in zip(self._constraints, self._norms, others, strict=True):
            nearest, projector = linearized_projection(constraint.target, shifted := norm * w)
            points.append((shifted - nearest) / norm)  # Moreau's decomposition
            derivatives.append(Identity(w.space) - projector)
        return self._space.vector(points), BlockDiagonal(self._space, derivatives)
