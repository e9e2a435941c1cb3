"""A step and its projection in one pass."""

from __future__ import annotations

from typing import TypeGuard

from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.space import Vector


class FusedSteps(ConvexSet, stands_in_for_project="fused_natural_map"):
    """A set that can save temporaries, or digits that a difference of points would lose. None means that it cannot."""

    def fused_natural_map(self, x: Vector, value: Vector) -> Vector | None:
        """x − P(x − value)."""
        raise NotImplementedError

    def fused_step(self, x: Vector, step: float, value: Vector) -> Vector | None:
        """P(x − step·value)."""
        return None


def natural_map(C: ConvexSet, x: Vector, value: Vector) -> Vector:
    """x − P(x − value), which is zero exactly where −value lies in the normal cone."""
    fused = C.fused_natural_map(x, value) if _fuses(C) else None
    return x - C.project(x - value) if fused is None else fused


def fused_step(C: ConvexSet, x: Vector, step: float, value: Vector) -> Vector | None:
    return C.fused_step(x, step, value) if _fuses(C) else None


def _fuses(C: ConvexSet) -> TypeGuard[FusedSteps]:
    return isinstance(C, FusedSteps) and C.may_skip_project("fused_natural_map")
