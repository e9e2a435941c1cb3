"""Maximising convex functions, linear ones included."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.spaces.operators.operator import as_operator
from hilbertvi.spaces.sets.abilities import reach_of
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.sets.whole_space import as_set
from hilbertvi.spaces.space import Space, V, Vector
from hilbertvi.spaces.validation import EPS, require_callable, require_positive


class ConvexMaximization(VariationalInequality[V]):
    """Look for a maximiser of a convex objective over C. `solve` needs a `start`.

    What it finds is a stationary point: ⟨g, y − x⟩ ≤ 0 for all y ∈ C, with g the subgradient at x.
    Only for a linear objective is that sure to be a maximiser; `multistart` tries several starts.
    """

    def __init__(
        self, objective: Callable[[V], float], subgradient: Callable[[V], Vector], feasible_set: ConvexSet[V] | Space[V]
    ) -> None:
        require_callable("objective", objective)
        self.objective: Callable[[Any], float] = objective
        self.subgradient = as_operator("subgradient", subgradient, as_set("feasible_set", feasible_set).space)
        super().__init__(-self.subgradient, feasible_set)

    def check_start(self, x: Vector) -> None:
        if self.operator(x).norm() == 0:
            raise ValueError(
                "the subgradient is zero at the start, so the objective is least there and no method can "
                "leave it. Give another start, or use multistart."
            )


class LinearOptimum(NamedTuple):
    """`value` is ⟨direction, solution⟩, which falls short of the maximum by at most `gap_bound`."""

    solution: Vector
    value: float
    gap_bound: float
    step: float


def maximize_linear(
    feasible_set: ConvexSet,
    direction: object,
    accuracy: float | None = None,
    *,
    anchor: object = None,
    radius: float | None = None,
    step: float | None = None,
) -> LinearOptimum:
    """Maximises ⟨direction, x⟩ by the one projection of anchor + step·direction.

    As the step grows, the point tends to the maximiser nearest the anchor. The bound is on the value
    alone: the point can still be far from every maximiser.

    Parameters
    ----------
    accuracy
        The gap to reach; the step is then radius²/(4·accuracy). Give this or `step`.
    anchor
        Zero by default.
    radius
        A bound on the distance from the anchor to a maximiser. Bounded built-in sets know one.

    References
    ----------
    P. Felzenszwalb and H. Lee, Projected Subgradient Ascent for Convex Maximization.
    """
    C = as_set("feasible_set", feasible_set)
    direction = C.space.as_vector("direction", direction)
    anchor = C.space.zero() if anchor is None else C.space.as_vector("anchor", anchor)
    radius = reach_of(C, anchor) if radius is None else require_positive("radius", radius)
    if (accuracy is None) == (step is None):
        raise TypeError("give exactly one of accuracy and step")
    if step is None:
        if radius == math.inf:
            raise ValueError(
                f"{C!r} may be unbounded. If a maximiser exists, give radius=, a bound on its distance from "
                "the anchor; otherwise intersect the set with a Ball or a Box."
            )
        step = radius**2 / (4 * require_positive("accuracy", accuracy)) or 1.0
    x = C.project(anchor + require_positive("step", step) * direction)
    moved, far = (x - anchor).norm(), step * direction.norm()
    if moved > radius * (1 + 1e-9) + 100 * EPS * far:
        raise ValueError(f"radius={radius:g} is too small: the point is already {moved:g} from the anchor. Raise it.")
    if far > 1e8 * (size := radius if radius < math.inf else moved) > 0:
        warnings.warn(
            f"the step is so long that rounding can move the point by {EPS * far:.0e}, on a set of size {size:.1g}, "
            "and spoil the bound. Ask for less accuracy, or use the set's maximize method if it has one.",
            stacklevel=2,
        )
    bound = moved * max(radius - moved, 0) / step if moved else 0.0
    return LinearOptimum(x, direction.inner(x), bound, step)
