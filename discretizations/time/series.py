"""Pictures of a function of time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hilbertvi.spaces.validation import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CURVES, PANELS = 6, 4  # that are drawn by default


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
