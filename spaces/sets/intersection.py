"""Intersections of sets."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from hilbertvi.spaces.operators.linear import Identity, LinearOperator
from hilbertvi.spaces.sets.ball import Ball
from hilbertvi.spaces.sets.base import ConvexSet, WholeSpace, as_set
from hilbertvi.spaces.sets.box import Box, merge_boxes, share_multiplier
from hilbertvi.spaces.sets.cut import Cut, Shares, shares_under
from hilbertvi.spaces.sets.cut_sets import CutByBall, CutByPlanes
from hilbertvi.spaces.sets.inequalities import Inequalities, intersected
from hilbertvi.spaces.sets.polyhedron import LinearConstraints
from hilbertvi.spaces.sets.splitting import Constraint, Splitting
from hilbertvi.spaces.space import Space, Vector


class Intersection(ConvexSet):
    """The points that lie in all the sets.

    It offers an exact projection for any number of balls and linear constraints, together with
    either boxes or one other set that has a projection. Otherwise `SequentialQP`, `AugmentedLagrangian` or the
    methods that use cuts solve problems on it.

    Its multipliers are a tuple, one entry for each of `sets`, in which nested intersections are flattened.
    """

    def __init__(self, *sets: ConvexSet | Space) -> None:
        if not sets:
            raise ValueError("Intersection needs at least one set")
        given = [as_set("each member of an Intersection", C) for C in sets]
        self.sets: tuple[ConvexSet, ...] = tuple(
            member for C in given for member in (C.sets if isinstance(C, Intersection) else [C])
        )
        super().__init__(self.sets[0].space)
        for C in self.sets:
            if C.space != self.space:
                raise ValueError(
                    f"cannot intersect sets of different spaces, {self.space!r} and {C.space!r}. Build them "
                    "on one space; for a constraint on Kx, use Preimage(K, target)."
                )
        self._joint = self._join()

    def _members(self, kind: Any) -> dict[int, Any]:
        return {i: C for i, C in enumerate(self.sets) if isinstance(C, kind)}

    def _others(self) -> dict[int, Any]:
        known = self._members(Ball | LinearConstraints | WholeSpace)
        return {i: C for i, C in enumerate(self.sets) if i not in known}

    def _join(self) -> ConvexSet | None:
        others, planes = list(self._others().values()), list(self._members(LinearConstraints).values())
        if len(others) > 1 and all(isinstance(C, Box) for C in others):
            others = [merge_boxes(others)]
        if len(others) > 1 or not all(C.offers("project") for C in others):
            return None
        joint: ConvexSet = others[0] if others else WholeSpace(self.space)
        if planes:
            merged = LinearConstraints(
                [a for C in planes for a in C.plane_normals],
                np.concatenate([C.plane_offsets for C in planes]),
                np.concatenate([C.is_equality for C in planes]),
            )
            joint = CutByPlanes(joint, merged) if others else merged
        for ball in self._members(Ball).values():
            joint = CutByBall(joint, ball)
        return joint

    def offers(self, ability: str) -> bool:
        if ability == "cut":
            return all(C.offers("cut") for C in self.sets)
        return self._joint is not None if ability == "project" else super().offers(ability)

    def project(self, x: Vector) -> Vector:
        return super().project(x) if self._joint is None else self._joint.project(x)

    def __repr__(self) -> str:
        return f"Intersection({', '.join(map(repr, self.sets))})"

    def _contains(self, x: Vector) -> bool:
        return all(x in C for C in self.sets)

    def _reach(self, x: Vector) -> float:
        return min(C._reach(x) for C in self.sets)

    def _level(self, x: Vector) -> float:
        return max(C._level(x) for C in self.sets)

    def _cuts(self, x: Vector, above: float = 0.0) -> list[Cut]:
        return [cut.under(i) for i, C in enumerate(self.sets) for cut in C._cuts(x, above)]

    def _from_shares(self, x: Vector, shares: Shares) -> tuple[Any, ...]:
        return tuple(C._from_shares(x, shares_under(i, shares)) for i, C in enumerate(self.sets))

    def _linearize(self, z: Vector) -> tuple[Vector, LinearOperator]:
        assert self._joint is not None
        return self._joint._linearize(z)

    def _multipliers(self, x: Vector, normal: Vector) -> tuple[Any, ...]:
        """Unwraps the layers of `_join`, outermost first."""
        assert self._joint is not None
        rest, others, found = self._joint._multipliers(x, normal), self._others(), {}
        for i in reversed(self._members(Ball)):
            rest, found[i] = rest
        if planes := self._members(LinearConstraints):
            rest, forces = rest if others else (None, rest)
            for i, C in planes.items():
                found[i], forces = C._reported(forces[: len(C.plane_normals)]), forces[len(C.plane_normals) :]
        shares = share_multiplier(list(others.values()), rest) if len(others) > 1 else [rest]
        found.update(zip(others, shares, strict=False))
        return tuple(found.get(i) for i in range(len(self.sets)))

    def _splitting(self) -> Splitting | None:
        parts = [part for C in self.sets if (part := C._splitting()) is not None]
        if len(parts) < len(self.sets):
            return None
        # The first member that constrains x itself is projected onto; any others join the constraints.
        direct = [part for part in parts if not isinstance(part.simple, WholeSpace)]
        kept = direct[0] if direct else parts[0]
        demoted = [part for part in direct if part is not kept]
        constraints = [Constraint(Identity(self.space), part.simple) for part in demoted]
        constraints += [c for part in parts for c in part.constraints]

        def report(x: Vector, normal: Vector, forces: Iterator[Vector]) -> tuple[Any, ...]:
            normals = {id(part): next(forces) for part in demoted}
            return tuple(part.report(x, normals.get(id(part), normal), forces) for part in parts)

        return Splitting(kept.simple, tuple(constraints), report)

    def _plane_count(self) -> int:
        return sum(len(C.plane_normals) for C in self._members(LinearConstraints).values()) if self._others() else 0

    def _inequalities(self) -> Inequalities | None:
        parts = [part for C in self.sets if (part := C._inequalities()) is not None]
        return intersected(parts) if len(parts) == len(self.sets) else None

    def _rebased(self, space: Any) -> ConvexSet:
        return Intersection(*(C._rebased(space) for C in self.sets))

    def _caveats(self) -> tuple[str, ...]:
        return tuple(note for C in self.sets for note in C._caveats())


def members_of(C: ConvexSet) -> tuple[ConvexSet, ...]:
    return C.sets if isinstance(C, Intersection) else (C,)
