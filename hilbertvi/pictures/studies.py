"""`compare`: several studies in one picture."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from hilbertvi.pictures.figure import panels
from hilbertvi.pictures.refinement import draw_count_lines, draw_errors, draw_histories
from hilbertvi.pictures.traces import plot_traces
from hilbertvi.spaces.files import PathLike
from hilbertvi.studies.study import Study
from hilbertvi.studies.sweep_table import Sweep

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def compare(
    studies: Mapping[str, Study] | Study | Sweep,
    path: PathLike | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
) -> Figure:
    """Draws several studies, by label, or those of a sweep. Returns the Matplotlib figure, and saves it if asked.

    By default it draws their errors, their counts and their finest residual histories. With `x` or `y` it draws one
    tracked quantity against another, with a curve for each study and mesh. Both may be any name in the traces, and
    `x` may also be ``"iterations"``. The one that is left out is ``"iterations"`` or ``"distance"``.
    """
    if isinstance(studies, Study):
        studies = {studies.method: studies}
    elif hasattr(studies, "studies"):
        studies = studies.studies
    if not isinstance(studies, Mapping) or not studies or not all(isinstance(s, Study) for s in studies.values()):
        raise TypeError('compare takes studies by label, as in compare({"uniform": a, "graded": b})')
    if x is not None or y is not None:
        return plot_traces(studies, x or "iterations", y or "distance", path)
    with panels("", 4, path) as (figure, axes):
        marks = {name: " (estimated)" if study.error_kind == "estimated" else "" for name, study in studies.items()}
        draw_errors(axes[0], {f"{name}{marks[name]}": study for name, study in studies.items()})
        for ax, quantity in ((axes[1], "iterations"), (axes[2], "evaluations")):
            draw_count_lines(ax, quantity, [(str(name), study, quantity) for name, study in studies.items()])
        draw_histories(axes[3], [(f"{name}, {s.levels[-1].label}", s.levels[-1]) for name, s in studies.items()])
    return figure
