"""The layout and the styles that all pictures share."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hilbertvi.discretizations.function_spaces.mesh_vector import MeshVector
from hilbertvi.discretizations.function_spaces.vector_fields import VectorField
from hilbertvi.discretizations.time.in_time import TimeVector
from hilbertvi.spaces.files import PathLike, replacing, require_writable
from hilbertvi.spaces.product import ProductVector
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, each with a marker and dashes of its own for greyscale.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
MARKERS = "osD^vPX"
DASHES = ("-", "--", "-.", ":")
CHARACTERS_ACROSS = 40  # so many characters of tick labels fit across a panel
FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")

Drawable = MeshVector | VectorField | TimeVector


def require_picture_path(path: PathLike) -> None:
    if Path(path).suffix.lower() not in FORMATS:
        raise ValueError(f"cannot tell the picture format of {path}; end the name with one of {', '.join(FORMATS)}")
    require_writable(path)


@contextlib.contextmanager
def panels(heading: str, count: int, path: PathLike | None, width: float = 5) -> Iterator[tuple[Figure, list[Axes]]]:
    """A figure with `count` axes to draw in. If given a path, it is saved there, and only a notebook shows it."""
    from hilbertvi.discretizations.drawing.figures import hidden_figure, is_inline, shown_figure, turn_off_tex

    if path is not None:
        require_picture_path(path)
    rows, columns = (2, 2) if count == 4 else (1, count)
    size = width * columns, (3.7 if width < 8 else 4.8) * rows
    with shown_figure(size) if path is None or is_inline() else hidden_figure(size) as figure:
        if heading:
            figure.suptitle(heading, parse_math=False)
        yield figure, list(figure.subplots(rows, columns, squeeze=False).flat)
        turn_off_tex(figure)
        if path is not None:
            with replacing(path) as temporary:
                figure.savefig(temporary, dpi=130)


def style(i: int, marker: bool = True) -> dict[str, Any]:
    style = {"color": COLOURS[i % len(COLOURS)], "linestyle": DASHES[i % len(DASHES)]}
    return {**style, "marker": MARKERS[i % len(MARKERS)]} if marker else style


def finish(ax: Axes, heading: str, xlabel: str, ylabel: str, legend_outside: bool = False, **place: Any) -> None:
    ax.set_title(heading)
    ax.set_xlabel(printable(xlabel), parse_math=False)
    ax.set_ylabel(printable(ylabel), parse_math=False)
    ax.grid(alpha=0.25)
    if lines := [line for line in ax.lines if not str(line.get_label()).startswith("_child")]:
        # Matplotlib would drop a label that starts with an underscore, and typeset one with dollar signs.
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "handlelength": 3} if legend_outside else place
        legend = ax.legend(lines, [""] * len(lines), fontsize="small", **place)
        for text, line in zip(legend.get_texts(), lines, strict=True):
            text.set(text=printable(str(line.get_label())), parse_math=False)


def tick_at_counts(ax: Axes, counts: Sequence[int]) -> None:
    """Labels as many of these increasing numbers on a logarithmic x-axis as have room, the last among them."""
    width, ticks = math.log(counts[-1] / counts[0]) if counts else 0, list(counts[-1:])
    for count in reversed(counts[:-1]):
        if math.log(ticks[-1] / count) > width * (len(f"{ticks[-1]:,}") + 2) / CHARACTERS_ACROSS:
            ticks.append(count)
    ax.set_xticks(ticks, labels=[f"{count:,}" for count in ticks])
    ax.set_xticks([], minor=True)


def drawable(x: Vector | None) -> Drawable | None:
    """The vector if it can draw itself, or else the first of its factors that can."""
    if isinstance(x, VectorField | TimeVector):
        return x
    if isinstance(x, ProductVector):
        return next((part for part in map(drawable, x) if part is not None), None)
    return x if isinstance(x, MeshVector) else None
