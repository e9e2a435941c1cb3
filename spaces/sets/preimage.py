"""Constraints on the image of a linear operator, such as bounds on a state."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

from hilbertvi.spaces.kernels.linear.realization import Realization
from hilbertvi.spaces.operators.algebra import unshifted
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.operators.matrix import Rebased
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.operators.probing import TooDenseError, can_be_probed, probed_action
from hilbertvi.spaces.sets.base import ConvexSet, LinearizedSet, as_set
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.sets.cut import Cut, Shares
from hilbertvi.spaces.sets.inequalities import Inequalities, pulled_back
from hilbertvi.spaces.sets.rows import with_unit_rows
from hilbertvi.spaces.sets.splitting import Constraint, Splitting
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import describe


class Preimage(ConvexSet):
    """{x : operator(x) ∈ target}, for a linear or affine operator K.

    It offers a projection where the operator knows an exact one: `Volterra` on a discontinuous `L2`
    space does, for a `Box`. Otherwise `SequentialQP` or `AugmentedLagrangian` solves problems on it.

    Its multiplier is the vector λ of K's codomain in F(x) + K*λ = 0.

    Parameters
    ----------
    slater_point
        A point whose image lies strictly inside the target, for `FSPA`. By default one is searched for.
    """

    def __init__(self, operator: Operator, target: ConvexSet, *, slater_point: Any = None) -> None:
        linear, shift = unshifted(operator)
        if not isinstance(linear, LinearOperator):
            raise TypeError(
                f"the preimage of a convex set is convex for a linear operator, but this is {describe(operator)}. "
                "Use LinearOperator(domain, codomain, apply, adjoint) or MatrixOperator."
            )
        super().__init__(operator.domain)
        self.operator, self.target = operator, as_set("target", target)
        if self.target.space != operator.codomain:
            raise ValueError(
                f"the target lies in {self.target.space!r}, but the operator maps into {operator.codomain!r}. "
                "Build the target on operator.codomain."
            )
        self._linear, self._target = (linear, self.target if shift is None else _translated(self.target, -shift))
        self._exact = linear.exact_preimage(self._target)
        self._adopt_slater_point(slater_point)

    def offers(self, ability: str) -> bool:
        if ability == "cut":
            return self.target.offers("cut")
        return self._exact is not None if ability == "project" else super().offers(ability)

    def project(self, x: Vector) -> Vector:
        return super().project(x) if self._exact is None else self._exact.project(x)

    def __repr__(self) -> str:
        return f"Preimage({self.operator!r}, {type(self.target).__name__})"

    def _contains(self, x: Vector) -> bool:
        return self.operator(x) in self.target

    def _level(self, x: Vector) -> float:
        return self._target._level(self._linear(x))

    def _cuts(self, x: Vector, above: float = 0.0) -> list[Cut]:
        K = self._linear
        return [Cut(K.adjoint(cut.normal), cut.offset, {None: cut.normal}) for cut in self._target._cuts(K(x), above)]

    def _from_shares(self, x: Vector, shares: Shares) -> Vector:
        return shares.get(None, self._linear.codomain.zero())

    def _linearize(self, z: Vector) -> tuple[Vector, LinearOperator]:
        assert self._exact is not None
        return self._exact._linearize(z)

    def _multipliers(self, x: Vector, normal: Vector) -> Vector:
        assert self._exact is not None
        return normal if self._exact is self._target else self._exact._multipliers(x, normal)

    def _splitting(self) -> Splitting | None:
        if (inner := self._target._splitting()) is None:
            return None
        K, codomain = self._linear, self._linear.codomain
        if isinstance(inner.simple, Box) and codomain._lists_numbers:
            own = with_unit_rows(K, inner.simple.lower_values, inner.simple.upper_values)
        else:
            twin = inner.simple._cheap_twin()
            own = Constraint(K if twin.space is inner.simple.space else Rebased(K, self.space, twin.space), twin)

        def report(x: Vector, normal: Vector, forces: Iterator[Vector]) -> Vector:
            total = next(forces)
            if total.space != codomain:
                total = codomain.riesz(total.space.dual(total))
            return sum((c.operator.adjoint(next(forces)) for c in inner.constraints), total)

        nested = (Constraint(c.operator @ K, c.target) for c in inner.constraints)
        return Splitting(as_set("space", self.space), (own, *nested), report)

    def _inequalities(self) -> Inequalities | None:
        if (target := self._target._inequalities()) is None:
            return None
        K = self._linear.realization()
        if K is None and can_be_probed(self.space):
            with contextlib.suppress(TooDenseError):
                K = Realization.of(probed_action(self._linear))
        return None if K is None else pulled_back(target, K, self._target.space.riesz)

    def _rebased(self, space: Any) -> ConvexSet:
        twin = copy.copy(self)
        vars(twin).pop("_correction", None)
        twin.slater_point = self.slater_point and space.wrap_raw(self.slater_point.raw)
        twin.space, twin.target = space, self._target
        twin.operator = twin._linear = Rebased(self._linear, space, self._linear.codomain)
        twin._exact = self._exact and self._exact._rebased(space)
        return twin

    def _caveats(self) -> tuple[str, ...]:
        return self.target._caveats()


def _translated(target: ConvexSet, shift: Vector) -> ConvexSet:
    if isinstance(target, Box):
        return Box(target.space, target.lower_values + shift.raw, target.upper_values + shift.raw)
    if not target.offers("project"):
        raise TypeError("an affine operator needs a target with a projection; move the constant into the target")
    return _Translated(target, shift)


class _Translated(LinearizedSet):
    def __init__(self, original: ConvexSet, shift: Vector) -> None:
        super().__init__(original.space)
        self._original, self._shift = original, shift

    def _linearize(self, z: Vector) -> tuple[Vector, LinearOperator]:
        x, derivative = self._original._linearize(z - self._shift)
        return x + self._shift, derivative

    def _level(self, x: Vector) -> float:
        return self._original._level(x - self._shift)

    def _cuts(self, x: Vector, above: float = 0.0) -> list[Cut]:
        cuts = self._original._cuts(x - self._shift, above)
        return [Cut(a, b + a.inner(self._shift), {None: a}) for a, b, _ in cuts]

    def _rebased(self, space: Any) -> ConvexSet:
        return _Translated(self._original._rebased(space), space.wrap_raw(self._shift.raw))
