"""Errors from successive meshes, and observed rates."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from hilbertvi.discretizations.function_spaces.mesh_vector import MeshVector
from hilbertvi.discretizations.time.in_time import TimeVector
from hilbertvi.spaces.array_space import Euclidean
from hilbertvi.spaces.gram import IdentityGram
from hilbertvi.spaces.product import ProductVector
from hilbertvi.spaces.space import Vector
from hilbertvi.studies.level import Level, finite_or_none

EVEN = 0.02  # two refinements count as equal if their logarithms differ by this fraction, which shifts a rate as little


def with_estimated_errors(levels: Sequence[Level], halved: Mapping[int, Level]) -> list[Level]:
    """Each level's error is its distance to a finer solution, so the finest has none.

    That is the next finer level's, unless `halved` has one for the level's place.
    """
    estimated = list(levels)
    for i, finer in itertools.pairwise(coarse_to_fine(levels)):
        level, following = levels[i], halved.get(i, levels[finer])
        coarse, fine = level.solver_error, following.solver_error
        estimated[i] = replace(
            level,
            error=finite_or_none(l2_distance(following.solution, level.solution))
            if following.converged and level.result
            else None,
            solver_error=None if coarse is None or fine is None else coarse + fine,
            refinement=level.size / following.size if level.size and following.size else None,
        )
    return estimated


def coarse_to_fine(levels: Sequence[Level]) -> list[int]:
    places = list(range(len(levels)))
    return sorted(places, key=lambda i: levels[i].count or 0) if all(level.count for level in levels) else places


def are_even(refinements: Sequence[float | None]) -> bool:
    """Whether distances to solutions that are finer by these factors are all the same multiple of the true errors."""
    steps = [math.log(factor) for factor in refinements if factor]
    return all(math.isclose(a, b, rel_tol=EVEN) for a, b in itertools.pairwise(steps))


def l2_distance(x: object, f: object) -> float | None:
    """The L² distance from f, for a vector on a mesh or a product of them with one f for each factor. Else None.

    In a `Euclidean` space with the dot product it is that of ℓ², where the shorter sequence is continued by zeros.
    """
    if isinstance(x, MeshVector | TimeVector):
        return x.l2_error(f)
    if isinstance(x, Vector) and isinstance(x.space, Euclidean):
        return _sequence_distance(x, f) if isinstance(x.space.metric, IdentityGram) else None
    if isinstance(x, ProductVector) and isinstance(f, Iterable):
        parts = [l2_distance(*pair) for pair in zip(x, f, strict=True)]
        return None if None in parts else math.hypot(*parts)  # type: ignore[arg-type]
    return None


def _sequence_distance(x: Vector, f: object) -> float | None:
    if (entries := np.asarray(f.coefficients if isinstance(f, Vector) else f)).ndim != 1:
        return None
    short, long = sorted((np.array(x.coefficients), entries.astype(float)), key=len)
    long[: len(short)] -= short
    return float(np.linalg.norm(long))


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
    if not are_even([a.refinement, b.refinement]):
        return None
    return math.log(a.error / b.error) / math.log(a.size / b.size)
