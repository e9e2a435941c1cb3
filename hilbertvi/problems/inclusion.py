"""Monotone inclusions, whose set-valued part is known by its resolvent."""

from __future__ import annotations

from collections.abc import Callable

from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.sets.whole_space import WholeSpace
from hilbertvi.spaces.space import Space, V, Vector, require_space
from hilbertvi.spaces.terms.convex_function import ConvexFunction
from hilbertvi.spaces.validation import require_callable

# Relative to the points. A user's map that breaks a law by less may only be rounding, even in single precision.
CLEAR_VIOLATION = 1e-5


class Resolvent(ConvexFunction):
    """A maximal monotone B in the place of ∂φ. Its resolvent is the prox, and it has no values."""

    def __init__(self, resolvent: Callable[[Vector, float], Vector]) -> None:
        require_callable("resolvent", resolvent)
        self._resolvent = resolvent

    def value(self, x: Vector) -> float:
        raise TypeError("the B of an Inclusion need not be a subdifferential, so it has no function with values")

    def prox(self, x: Vector, step: float, feasible_set: ConvexSet) -> Vector:
        x.space.require_member("the value that resolvent returns", y := self._resolvent(x, step))
        return y

    def fits(self, feasible_set: ConvexSet) -> bool:
        return isinstance(feasible_set, WholeSpace)


class Inclusion(VariationalInequality[V]):
    """Find x with 0 ∈ F(x) + B(x), for a monotone F and a maximal monotone B.

    The default method is `Tikhonov`, which converges in norm to the solution of least norm. If F declares its
    `strong_monotonicity` there is only one solution, and `Newton` goes to it directly. The multiplier is the
    element of B(x) that cancels F(x).

    Parameters
    ----------
    operator
        F, an `Operator` or any callable from vectors to vectors.
    resolvent
        ``resolvent(x, step)`` returns (I + step·B)⁻¹x, for every positive step.
    space
        It is needed only if F is a plain callable, which does not know its space.
    """

    def __init__(
        self, operator: Callable[[V], Vector], resolvent: Callable[[V, float], Vector], *, space: Space[V] | None = None
    ) -> None:
        if space is None:
            require_callable("operator", operator)
            if not isinstance(operator, Operator):
                raise TypeError("a plain function does not know its space. Give space=, or write Operator(space, F).")
            space = operator.domain
        require_space("space", space)
        super().__init__(operator, space, nonsmooth=Resolvent(resolvent))  # type: ignore[arg-type]

    def __repr__(self) -> str:
        return f"Inclusion(in {self.space!r})"

    def check_start(self, x: Vector) -> None:
        """Tries two laws that every resolvent obeys. A map that breaks one would give the zeros of another operator."""
        z = x - self.operator(x)
        near, far = self.prox(x, 1.0), self.prox(z, 1.0)
        size = max(v.norm() for v in (x, z, near, far))
        if (2 * (far - near) - (z - x)).norm() > (z - x).norm() + CLEAR_VIOLATION * size:
            raise ValueError(
                "resolvent is not firmly nonexpansive near the start, so B is not monotone in the inner product of "
                "the space. It must return (I + step·B)⁻¹x; check the sign of B."
            )
        if (self.prox(0.5 * (z + far), 0.5) - far).norm() > CLEAR_VIOLATION * size:
            raise ValueError(
                "resolvent(x, 1) and resolvent(x, 0.5) belong to different operators. It must return "
                "(I + step·B)⁻¹x for every step; check how it uses its second argument."
            )
