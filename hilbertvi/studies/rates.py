"""Errors from successive meshes, and observed rates."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

from hilbertvi.discretizations.function_spaces.mesh_vector import MeshVector
from hilbertvi.discretizations.time.in_time import TimeVector
from hilbertvi.studies.level import Level, finite_or_none


def with_estimated_errors(levels: Sequence[Level]) -> list[Level]:
    """Each level's error is its distance to the solution on the next finer mesh, so the finest has none."""
    estimated, order = list(levels), list(range(len(levels)))
    if all(level.cells for level in levels):
        order.sort(key=lambda i: levels[i].cells or 0)
    for i, finer in itertools.pairwise(order):
        level, following = levels[i], levels[finer]
        coarse, fine = level.solver_error, following.solver_error
        estimated[i] = replace(
            level,
            error=finite_or_none(l2_distance(following.solution, level.solution))
            if following.converged and level.result
            else None,
            solver_error=None if coarse is None or fine is None else coarse + fine,
        )
    return estimated


def l2_distance(x: object, f: object) -> float | None:
    """The L² distance from f, for a vector on a mesh or a product of them with one f for each factor. Else None."""
    if isinstance(x, MeshVector | TimeVector):
        return x.l2_error(f)
    if hasattr(x, "__iter__") and hasattr(f, "__iter__"):
        parts = [l2_distance(*pair) for pair in zip(x, f, strict=True)]
        return None if None in parts else math.hypot(*parts)  # type: ignore[arg-type]
    return None


def with_rates(levels: Sequence[Level]) -> list[Level]:
    return [*(_rated(None, first) for first in levels[:1]), *(_rated(a, b) for a, b in itertools.pairwise(levels))]


def with_rates_over_doublings(levels: Sequence[Level]) -> list[Level]:
    """Rates each level against the last with at most half its unknowns, since an adaptive step may add only a few."""
    found = []
    for i, level in enumerate(levels):
        earlier = [a for a in levels[:i] if a.dofs and level.dofs and 2 * a.dofs <= level.dofs]
        found.append(_rated(earlier[-1] if earlier else None, level))
    return found


def is_resolved(level: Level) -> bool:
    """Whether the error is the discretisation's, with the solver's below a tenth of it."""
    return bool(
        level.converged and level.error and level.solver_error is not None and level.solver_error < level.error / 10
    )


def _rated(earlier: Level | None, level: Level) -> Level:
    if earlier is None:
        return replace(level, rate=None, rates=dict.fromkeys(level.errors))
    rates = {name: _rate(*(replace(v, error=v.errors.get(name)) for v in (earlier, level))) for name in level.errors}
    return replace(level, rate=_rate(earlier, level), rates=rates)


def _rate(a: Level, b: Level) -> float | None:
    if not (is_resolved(a) and is_resolved(b) and a.error and b.error and a.size and b.size) or a.size == b.size:
        return None
    return math.log(a.error / b.error) / math.log(a.size / b.size)
