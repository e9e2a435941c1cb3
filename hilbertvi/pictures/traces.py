"""Pictures of what runs have tracked, and performance profiles."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hilbertvi.pictures.figure import COLOURS, MARKERS, finish, panels, style
from hilbertvi.spaces.files import PathLike
from hilbertvi.spaces.validation import Array
from hilbertvi.studies.level import Level
from hilbertvi.studies.view import StudyView

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from matplotlib.typing import LineStyleType

LABELS = {"distance": "relative distance to the solution", "evaluations": "evaluations of F"}
MESH_DASHES: tuple[LineStyleType, ...] = ("-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)), (0, (1, 3)))
RUNAWAY = 1e4  # a curve that rises to this multiple of the highest start is cut off
LONG = 100  # by this ratio of the longest run to the shortest, the axis is logarithmic


def plot_traces(studies: Mapping[str, StudyView], x: str, y: str, path: PathLike | None) -> Figure:
    """Draws one tracked quantity against another, with a colour for each study and dashes for each mesh."""
    runs = [(i, v) for i, study in enumerate(studies.values()) for v in study.levels if v.status != "failed"]
    sizes = list(dict.fromkeys(level.label for _, level in runs))
    curves = [(i, level, _curve(level, x), _curve(level, y)) for i, level in runs]
    with panels("", 1, path, width=9) as (figure, (ax,)):
        for i, level, xs, ys in curves:
            dashes = MESH_DASHES[sizes.index(level.label) % len(MESH_DASHES)]
            ax.plot(xs, ys, linestyle=dashes, markevery=1 + len(xs) // 15, **_look(i, is_short=len(xs) < 15))
        if all(np.nanmin(ys, initial=0) >= 0 < np.nanmax(ys, initial=0) for *_, ys in curves):
            ax.set_yscale("log", nonpositive="mask")
            highest_start = np.nanmax([0, *(ys[0] for *_, ys in curves)])
            if 0 < RUNAWAY * highest_start < ax.get_ylim()[1]:  # a run that diverges would squash the others
                least = min(ys[ys > 0].min(initial=highest_start) for *_, ys in curves)
                ax.set_ylim(least / 3, 100 * highest_start)
        if len(ends := [xs[-1] for *_, xs, _ in curves if xs[-1] > 0]) and max(ends) > LONG * min(ends):
            ax.set_xscale("log", nonpositive="mask")
        for i, name in enumerate(studies):
            ax.plot([], [], linewidth=3, label=str(name), **_look(i))
        for size, dashes in zip(sizes, MESH_DASHES * len(sizes), strict=False):
            ax.plot([], [], color="black", linewidth=1, linestyle=dashes, label=size)
        finish(ax, "", LABELS.get(x, x), LABELS.get(y, y), legend_outside=True)
    return figure


def _look(i: int, is_short: bool = False) -> dict[str, Any]:
    """The colour and the marker of the i-th study. Once the colours repeat, markers tell the studies apart."""
    lap = i // len(COLOURS)
    marker = MARKERS[lap % len(MARKERS)] if lap else "." if is_short else ""
    return {"color": COLOURS[i % len(COLOURS)], "marker": marker, "markersize": 7}


def _curve(level: Level, name: str) -> Array:
    return np.array([np.nan if value is None else value for value in level.curve(name)], float)


def plot_profile(ratios: Mapping[str, list[float]], cost: str, path: PathLike | None) -> Figure:
    end = 2 * max((r for found in ratios.values() for r in found if r < math.inf), default=1)
    with panels("", 1, path, width=9) as (figure, (ax,)):
        for i, (method, found) in enumerate(ratios.items()):
            steps = np.unique([1, *(r for r in found if r < math.inf), end])
            fractions = (np.array(found) <= steps[:, None]).mean(axis=1)
            ax.step(steps, fractions, where="post", label=method, **style(i, marker=False))
        ax.set(ylim=(-0.02, 1.02), xlim=(1, end))
        ax.set_xscale("log", base=2)
        if end < 8:
            ax.set_xticks([x for x in (1, 1.25, 1.5, 2, 3, 4, 6) if x <= end])
        ax.xaxis.set_major_formatter("{x:g}")
        finish(ax, "Performance profile", f"{cost} over the least", "share of the cases", legend_outside=True)
    return figure
