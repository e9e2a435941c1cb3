"""Pictures and ParaView files of a function of time."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import ArrayLike

from hilbertvi.discretizations.files.vector_files import write
from hilbertvi.spaces.files import PathLike, require_writable, write_text
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CURVES, PANELS = 6, 4  # that are drawn by default


def write_series(path: PathLike, name: str, times: Array, vectors: Sequence[Vector]) -> None:
    """The index is written last, so it never names a file that is missing."""
    if Path(path).suffix.lower() != ".pvd":
        raise ValueError(f"a series is written as a .pvd file, not as {path}. For one time, use x(t).write(...).")
    target, entries = require_writable(path), []
    for k, (t, x) in enumerate(zip(times, vectors, strict=True)):
        part = f"{target.stem}_{k:06d}.vtu"
        write(target.with_name(part), **{name: x})
        entries.append(f'<DataSet timestep="{float(t)!r}" part="0" file={quoteattr(part)}/>\n')
    heading = '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n'
    write_text(target, heading + "".join(entries) + "</Collection>\n</VTKFile>\n")


def draw_series(
    at: Callable[[float], Any], known: Array, ax: Axes | None, times: ArrayLike | None, style: Mapping[str, object]
) -> Axes:
    """`known` are the times to choose from, if none are given. Returns the axes, or the last of them."""
    from matplotlib import colormaps

    from hilbertvi.discretizations.drawing.figures import given_or_new, shown_figure

    flat = at(known[0]).space.mesh.points.shape[1] == 1
    if times is None:
        wanted = np.linspace(known[0], known[-1], CURVES if flat else PANELS)
        times = np.unique(known[np.abs(known[:, None] - wanted).argmin(axis=0)])
    times = np.atleast_1d(times)
    if flat:
        with given_or_new(ax) as ax:
            for t, colour in zip(times, colormaps["viridis"](np.linspace(0, 0.85, len(times))), strict=True):
                at(t).plot(ax, **{"color": colour, "label": f"t = {t:.3g}", **style})
            ax.legend(fontsize="small")
        return ax
    if ax is not None:
        return at(times[-1]).plot(ax, **{"label": f"t = {times[-1]:.3g}", **style})
    vectors = [at(t) for t in times]
    values = np.concatenate([_shown(x) for x in vectors])
    with shown_figure((3 * len(times) + 1, 3.2)) as figure:
        axes = figure.subplots(1, len(times), squeeze=False)[0]
        for panel, t, x in zip(axes, times, vectors, strict=True):
            x.plot(panel, **{"vmin": values.min(), "vmax": values.max(), "colorbar": panel is axes[-1], **style})
            panel.set_title(f"t = {t:.3g}")
    return axes[-1]


def _shown(x: Any) -> Array:
    return np.linalg.norm([part.raw for part in x], axis=0) if hasattr(x.space, "components") else x.raw
