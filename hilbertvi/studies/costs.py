"""What the runs of a sweep cost until they reach a target, and their performance ratios."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from hilbertvi.spaces.validation import describe, require_choice, require_finite, require_nonnegative
from hilbertvi.studies.labels import joined
from hilbertvi.studies.level import Level, require_traced
from hilbertvi.studies.sweep_file import Run

COSTS = ("iterations", "evaluations", "projections", "seconds")
To = float | tuple[str, float] | None  # a relative distance, a traced quantity and its threshold, or the end of the run


class Target(NamedTuple):
    quantity: str
    threshold: float


class Cost(NamedTuple):
    value: float
    at_another_solution: bool = False
    is_lower_bound: bool = False  # the run converged before it reached the target


def target_of(to: To) -> Target | None:
    if not isinstance(to, tuple | list | str):
        return None if to is None else Target("distance", require_nonnegative("to", to))
    if isinstance(to, str) or len(to) != 2 or not isinstance(to[0], str):
        raise TypeError(f'to must be a distance, or a name and a number as in ("residual", 1e-6), not {describe(to)}')
    return Target(to[0], require_finite("the threshold in to", to[1]))


def in_words(target: Target | None) -> str:
    if target is None:
        return "to the end of each run"
    if target.quantity == "distance":
        return f"to a relative distance of {target.threshold:g} from the solution"
    return joined(["until the ", target.quantity, f" is at most {target.threshold:g}"])


def cost_of(level: Level, cost: str, target: Target | None) -> Cost | None:
    """The cost of a run until it reached the target, or else until it ended. None if it failed to."""
    if target is None:
        return Cost(level[cost], level.another_solution) if level.ended_well else None
    if (spent := level.cost_to(target.threshold, target.quantity, cost)) is not None:
        return Cost(spent, level.another_solution and target.quantity != "distance")
    if level.another_solution and target.quantity == "distance":
        for distance, spent in zip(level.own_distance, level.curve(cost), strict=True):
            if distance is not None and distance <= target.threshold:
                return Cost(spent or 0, True)
    elif not level.converged:
        return None
    return Cost(level.curve(cost)[-1] or 0, level.another_solution, is_lower_bound=True)


def ended_too_soon(costs: Sequence[Cost | None]) -> str:
    count = sum(cost.is_lower_bound for cost in costs if cost)
    return f"{count} of the runs converged before that; run them with a smaller tol." if count else ""


def performance_ratios(runs: Sequence[Run], cost: str, target: Target | None) -> dict[str, list[float]]:
    """For each method, its cost on each case over the least that any needed (Dolan and Moré, 2002).

    The label of a method says how often it converged to another solution, which counts as solving the case.
    """
    require_choice("cost", cost, COSTS)
    if target is not None:
        require_traced([run.level for run in runs], target.quantity)
        if lacking := [r.method for r in runs if r.level.status != "failed" and not r.level.has_curve(target.quantity)]:
            raise ValueError(
                f"{lacking[0]} does not report {target.quantity!r}; a profile needs a target that all share"
            )
    costs = [cost_of(run.level, cost, target) for run in runs]
    if note := ended_too_soon(costs):
        warnings.warn(f"This profile counts {in_words(target)}. {note} They count with what they spent.", stacklevel=3)
    cases: dict[str, dict[str, float]] = {}
    for run, own in zip(runs, costs, strict=True):
        cases.setdefault(repr((run.parameters, run.mesh)), {})[run.method] = own.value if own else math.inf
    ratios: dict[str, list[float]] = {run.method: [] for run in runs}
    least_unit = 1e-9 if cost == "seconds" else 1  # a start that solves the problem costs nothing
    for case in cases.values():
        least = max(min(case.values()), least_unit)
        for method, so_far in ratios.items():
            found = max(case.get(method, math.inf), least_unit)
            so_far.append(found / least if found < math.inf else math.inf)
    others = Counter(run.method for run, own in zip(runs, costs, strict=True) if own and own.at_another_solution)
    remarks = {method: f" (another solution in {count} of {len(cases)})" for method, count in others.items()}
    return {joined([method, remarks.get(method, "")]): found for method, found in ratios.items()}
