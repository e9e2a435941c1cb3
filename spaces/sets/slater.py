"""Points strictly inside sets, and the way back into a set along the segment towards one."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hilbertvi.spaces.sets.base import ConvexSet, WholeSpace
from hilbertvi.spaces.sets.cut import Cut
from hilbertvi.spaces.sets.cut_pool import CutPool, NoCommonPointError
from hilbertvi.spaces.space import Vector

MOST_CUTS = 3000
CUTS_AT_ONE_DEPTH = 100


class NoSlaterPointError(ValueError):
    """The set may have no interior."""


class Correction:
    """Moves points into `simple`, which has a projection, and into all of `members`."""

    def __init__(self, simple: ConvexSet, members: Sequence[ConvexSet], slater_point: Vector | None = None) -> None:
        self._simple, self._members = simple, members
        self._point = find_slater_point(simple, members) if slater_point is None else slater_point
        self._levels = [C._level(self._point) for C in members]

    def __call__(self, x: Vector) -> Vector:
        """x must lie in `simple`."""
        pairs = zip(self._members, self._levels, strict=True)
        share = max(C._share_of_slater_point(x, self._point, level) for C, level in pairs)
        return x + share * (self._point - x) if share else x


def find_slater_point(simple: ConvexSet, members: Sequence[ConvexSet]) -> Vector:
    """Projects onto ever more cuts, all moved inwards by a depth that shrinks while they contradict one another."""
    given = [C.slater_point for C in members if C.slater_point is not None]
    for x in (*given, simple.project(simple.space.zero())):
        if x in simple and all(x is C.slater_point or C._level(x) < 0 for C in members):
            return x
    pool, backward = CutPool(simple.space), None if isinstance(simple, WholeSpace) else simple._linearize
    first = [C._cuts(x, -math.inf) for C in members]
    # Each constraint counts in units of its slope.
    units = [(cuts[0].normal.norm() if cuts else 0.0) or 1.0 for cuts in first]
    depth = size = max(max(C._level(x) / unit for C, unit in zip(members, units, strict=True)), x.norm()) or 1.0
    center, count = x, 0
    for _ in range(MOST_CUTS):
        pairs = list(zip(members, units, strict=True))
        if all(C._level(x) <= -0.3 * depth * unit for C, unit in pairs):
            return x
        pool.trim(100)
        for C, unit in pairs:
            for cut in C._cuts(x, -depth * unit):
                pool.add(Cut(cut.normal, cut.offset, {"depth": unit}))
        margins = np.array([factor * shares["depth"] for factor, shares in pool.shares])
        count += 1
        while depth > 1e-11 * size:
            try:
                following = pool.project(center, backward, depth * margins)
                if count < CUTS_AT_ONE_DEPTH and (following - x).norm() > 1e-3 * depth:
                    break
            except NoCommonPointError:
                pass
            depth, count = depth / 4, 0
        else:
            pool.project(center, backward)  # raises if the set is empty
            break
        x = following
    raise NoSlaterPointError(
        f"found no point strictly inside {', '.join(map(repr, members))}. Without a projection, such a "
        "Slater point is the only way to make a trial point feasible, and a cut at an infeasible one can "
        "remove the solution. Pass slater_point=, and write equalities as a Hyperplane in an Intersection."
    )
