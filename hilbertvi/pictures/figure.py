"""The layout and the styles that all pictures share."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hilbertvi.discretizations.function_spaces.mesh_vector import MeshVector
from hilbertvi.discretizations.function_spaces.vector_fields import VectorField
from hilbertvi.discretizations.time.in_time import TimeVector
from hilbertvi.spaces.files import PathLike, replacing, require_writable
from hilbertvi.spaces.product import ProductVector
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import describe
from hilbertvi.studies.labels import TeX, one_line, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.text import Text

# Okabe and Ito's colours, each with a marker and dashes of its own for greyscale.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
MARKERS = "osD^vPX"
DASHES = ("-", "--", "-.", ":")
CHARACTERS_ACROSS = 40  # so many characters of tick labels fit across a panel
CHARACTERS_PER_INCH = 14  # of a caption
MAX_COLUMNS = 3
FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")
BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "handlelength": 3}  # a legend's place
ANOTHER_SOLUTION: dict[str, Any] = {"marker": "o", "markersize": 10, "fillstyle": "none", "linestyle": ""}

Drawable = MeshVector | VectorField | TimeVector


def require_picture_path(path: PathLike) -> None:
    if Path(path).suffix.lower() not in FORMATS:
        raise ValueError(f"cannot tell the picture format of {path}; end the name with one of {', '.join(FORMATS)}")
    require_writable(path)


@contextlib.contextmanager
def panels(
    heading: str, count: int, path: PathLike | None, width: float = 5, caption: str = "", columns: int | None = None
) -> Iterator[tuple[Figure, list[Axes]]]:
    """A figure with `count` axes to draw in. If given a path, it is saved there, and only a notebook shows it."""
    from hilbertvi.discretizations.drawing.figures import hidden_figure, is_inline, shown_figure, turn_off_tex

    if path is not None:
        require_picture_path(path)
    columns = columns or (2 if count == 4 else min(count, MAX_COLUMNS))
    rows = math.ceil(count / columns)
    size = width * columns, (3.7 if width < 8 else 4.8) * rows
    with shown_figure(size) if path is None or is_inline() else hidden_figure(size) as figure:
        if heading:
            write(figure.suptitle(""), heading)
        if caption:
            lines = "\n".join(wrapped(caption, int(CHARACTERS_PER_INCH * size[0])))
            figure.supxlabel(lines, fontsize="small", parse_math=isinstance(caption, TeX))
        grid = figure.add_gridspec(rows, columns)
        yield figure, [figure.add_subplot(grid[k]) for k in range(count)]
        turn_off_tex(figure)
        _save(figure, path)


@contextlib.contextmanager
def given_panels(ax: object, count: int, path: PathLike | None, which: str) -> Iterator[tuple[Figure, list[Axes]]]:
    """As `panels`, in the user's own axes. `which` says what the panels are."""
    from matplotlib.axes import Axes

    from hilbertvi.discretizations.drawing.figures import turn_off_tex

    axes = list(np.array(ax, dtype=object).flat)
    if not all(isinstance(own, Axes) for own in axes):
        raise TypeError(f"ax must be Matplotlib axes, or a list or an array of them, not {describe(ax)}")
    if len(axes) != count:
        raise ValueError(f"ax holds {len(axes)} axes, and this picture needs {count}: {which}")
    if path is not None:
        require_picture_path(path)
    figure = axes[0].get_figure(root=True)
    yield figure, axes
    for own in axes:
        turn_off_tex(own)
    _save(figure, path)


def _save(figure: Figure, path: PathLike | None) -> None:
    if path is not None:
        with replacing(path) as temporary:
            figure.savefig(temporary, dpi=130)


def write(text: Text, label: str) -> None:
    """Matplotlib would typeset any label with dollar signs."""
    text.set(text=one_line(label), parse_math=isinstance(label, TeX))


def style(i: int, marker: bool = True) -> dict[str, Any]:
    style = {"color": COLOURS[i % len(COLOURS)], "linestyle": DASHES[i % len(DASHES)]}
    return {**style, "marker": MARKERS[i % len(MARKERS)]} if marker else style


def finish(ax: Axes, heading: str, xlabel: str, ylabel: str, legend_outside: bool = False, **place: Any) -> None:
    for text, label in ((ax.set_title(""), heading), (ax.set_xlabel(""), xlabel), (ax.set_ylabel(""), ylabel)):
        write(text, label)
    ax.grid(alpha=0.25)
    if lines := [line for line in ax.lines if not str(line.get_label()).startswith("_child")]:
        add_legend(ax, lines, **(BESIDE if legend_outside else place))


def add_legend(owner: Axes | Figure, lines: Sequence[Line2D], **place: Any) -> None:
    # Matplotlib would drop a label that starts with an underscore.
    legend = owner.legend(lines, [""] * len(lines), fontsize="small", **place)
    for text, line in zip(legend.get_texts(), lines, strict=True):
        write(text, str(line.get_label()))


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
