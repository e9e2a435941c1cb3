"""Makes every figure that we draw. It never writes to Matplotlib's settings.

Not even `rc_context` is safe: a notebook turns interactive mode on as it makes its first figure, and leaving the
context would turn it off again, after which no figure is shown.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

INLINE_BACKENDS = ("inline", "module://matplotlib_inline.backend_inline")


class Picture(Figure):
    """A figure that a notebook shows once, even if it is the value of a cell."""

    def _repr_mimebundle_(self, **_: object) -> dict[str, object]:
        # IPython is about to show it in the formats that the user chose, and would again if it were still open.
        if is_inline():
            import matplotlib.pyplot as plt

            plt.close(self)
        return {}


def is_inline() -> bool:
    """Whether the backend is that of notebooks, which shows and closes the open figures at the end of each cell."""
    return matplotlib.get_backend(auto_select=False) in INLINE_BACKENDS


@contextlib.contextmanager
def shown_figure(size: tuple[float, float] | None = None) -> Iterator[Figure]:
    """A new figure for pyplot to show, unless the drawing fails. A figure of the user's own stays the current one."""
    import matplotlib.pyplot as plt

    current = plt.gcf() if plt.get_fignums() else None
    figure = plt.figure(figsize=size, layout="constrained", FigureClass=Picture)
    if current is not None and not isinstance(current, Picture):
        plt.figure(current)
    try:
        yield figure
    except BaseException:
        plt.close(figure)
        raise


@contextlib.contextmanager
def hidden_figure(size: tuple[float, float]) -> Iterator[Figure]:
    """A new figure that pyplot does not know, so it needs no backend and opens no window."""
    yield Figure(size, layout="constrained")


@contextlib.contextmanager
def given_or_new(ax: Axes | None, projection: str | None = None) -> Iterator[Axes]:
    """The user's axes, or else those of a new figure for pyplot to show."""
    if ax is not None:
        yield ax
        return
    with shown_figure() as figure:
        yield figure.add_subplot(projection=projection)


def turn_off_tex(figure: Figure | Axes) -> None:
    """Our labels hold users' names and symbols such as ², which LaTeX would refuse."""
    for text in figure.findobj(Text):
        text.set_usetex(False)
