"""What the runs of a sweep cost: a table of methods by meshes, and performance ratios."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence

from hilbertvi.spaces.validation import require_choice
from hilbertvi.studies.level import Level
from hilbertvi.studies.sweep_file import Run

COSTS = ("iterations", "evaluations", "projections", "seconds")
SHOWN = {"seconds": ".3g", "error": ".2e", "residual": ".1e", "distance": ".2e"}  # formats in the table
MISSING = "--"  # for a run that did not get there. LaTeX sets it as a dash.


def cost_of(level: Level, cost: str, to: float | None) -> float | None:
    """The cost of a run until its distance is at most `to`, or else until it converged. None if it never did."""
    require_choice("cost", cost, COSTS)
    if level.status == "failed":
        return None
    if to is not None:
        return level.cost_to(to, "distance", cost)
    return level[cost] if level.ended_well else None


def cost_table(runs: Sequence[Run], quantity: str, to: float | None) -> tuple[list[list[str]], list[str]]:
    """A row for each choice of parameters and method, a column for each mesh, and notes."""
    meshes = {run.mesh: run.level.cells or run.level.dofs for run in runs}
    rows: dict[tuple[str, ...], dict[str, str]] = {}
    for run in runs:
        value = cost_of(run.level, quantity, to) if quantity in COSTS else _final(run.level, quantity)
        text = MISSING if value is None else format(value, SHOWN.get(quantity, ".0f" if quantity in COSTS else ".2e"))
        rows.setdefault((*map(str, run.parameters.values()), run.method), {})[run.mesh] = text
    sizes = [str(size or mesh) for mesh, size in meshes.items()]
    # Meshes of one size, such as a uniform and a graded one, are numbered in their order.
    sizes = [
        f"{size} ({sizes[: k + 1].count(size)})" if sizes.count(size) > 1 else size for k, size in enumerate(sizes)
    ]
    header = [*runs[0].parameters, "method", *sizes]
    grid = [header, *([*labels, *(found.get(mesh, "") for mesh in meshes)] for labels, found in rows.items())]
    if quantity not in COSTS:
        return grid, [f"The {quantity} at the end of each run, by the size of the mesh."]
    goal = "the end of each run" if to is None else f"a relative distance of {to:g} from the solution"
    dashes = " A dash marks a run that did not get there." if any(MISSING in row for row in grid) else ""
    notes = [f"{quantity.capitalize()} to {goal}, by the size of the mesh.{dashes}"]
    if quantity == "seconds":
        notes.append("They include set-up and the stopping test." if to is None else "They are the method's own.")
    return grid, notes + _ended_too_soon(runs, quantity, to)


def _ended_too_soon(runs: Sequence[Run], cost: str, to: float | None) -> list[str]:
    if count := sum(run.level.converged and cost_of(run.level, cost, to) is None for run in runs):
        return [f"{count} of the runs met their tolerance before that distance; run them with a smaller tol."]
    return []


def _final(level: Level, quantity: str) -> float | None:
    values = {"error": level.error, "residual": level.residual, **level.errors}
    values |= {name: curve[-1] for name, curve in level.trace.items() if name not in values}
    if level.status != "failed":
        require_choice("quantity", quantity, [*COSTS, *values])
    return values.get(quantity)


def performance_ratios(runs: Sequence[Run], cost: str, to: float | None) -> dict[str, list[float]]:
    """For each method, its cost on each case over the least that any needed (Dolan and Moré, 2002)."""
    for note in _ended_too_soon(runs, cost, to):
        warnings.warn(f"{note} They count as failures in this profile.", stacklevel=3)
    cases: dict[str, dict[str, float]] = {}
    for run in runs:
        found = cost_of(run.level, cost, to)
        cases.setdefault(repr((run.parameters, run.mesh)), {})[run.method] = math.inf if found is None else found
    ratios: dict[str, list[float]] = {run.method: [] for run in runs}
    least_unit = 1e-9 if cost == "seconds" else 1  # a start that solves the problem costs nothing
    for case in cases.values():
        least = max(min(case.values()), least_unit)
        for method, own in ratios.items():
            found = max(case.get(method, math.inf), least_unit)
            own.append(found / least if found < math.inf else math.inf)
    return ratios
