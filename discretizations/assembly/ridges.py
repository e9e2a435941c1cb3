"""Finds the parts of an expression that vary in one direction only, as a straight layer or a plane wave does."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hilbertvi.discretizations.expressions.calculus import degree_in, partials
from hilbertvi.discretizations.expressions.expression import Expression, Input, in_order

Direction = tuple[float, ...]
DIGITS = 13  # to which two directions agree if they are the same


def ridges(functions: Sequence[Expression], dim: int) -> dict[Direction, list[Expression]]:
    """By direction, the largest such parts that are not polynomials. A direction has 1 as its largest entry."""
    direction: dict[Expression, Direction | None] = {}
    affine: set[Expression] = set()
    found: dict[Direction, dict[Expression, None]] = {}

    def note(node: Expression) -> None:
        if (own := direction.get(node)) and degree_in(node, "coordinate") > 2:
            found.setdefault(own, {})[node] = None

    for node in in_order(functions):
        varying = [operand for operand in node.operands if operand.number is None]
        if node.kinds != {"coordinate"}:
            direction[node] = None
        elif affine.issuperset(varying) and degree_in(node, "coordinate") == 1:
            affine.add(node)
            direction[node] = _gradient_direction(node, dim)
        else:
            own = {direction[operand] for operand in varying}
            direction[node] = own.pop() if len(own) == 1 else None
        if direction[node] is None:
            for operand in varying:
                note(operand)
    for f in functions:
        note(f)
    return {own: list(parts) for own, parts in found.items()}


def _gradient_direction(node: Expression, dim: int) -> Direction | None:
    slopes = partials(node, "coordinate")
    gradient = np.array([slopes[x].number if (x := Input("coordinate", i)) in slopes else 0.0 for i in range(dim)])
    if not gradient.any() or not np.isfinite(gradient).all():
        return None
    return tuple((gradient / gradient[np.abs(gradient).argmax()]).round(DIGITS).tolist())
