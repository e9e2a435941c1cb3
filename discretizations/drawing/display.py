"""Small pictures of meshes and functions, for notebooks."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.meshes.topology import local_edges

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.patches import Patch

MAX_CELLS = 200_000  # beyond this a notebook shows text, since nobody asked to wait
MAX_REGIONS = 12  # as many as there are colours


def thumbnail(mesh: Mesh, draw: Callable[[Axes], object], title: str) -> bytes | None:
    if mesh.num_cells > MAX_CELLS:
        return None
    from hilbertvi.discretizations.drawing.figures import hidden_figure, turn_off_tex

    with hidden_figure((5, 3.2)) as figure:
        draw(figure.subplots())
        figure.suptitle(title, fontsize="x-small", parse_math=False, wrap=True)
        turn_off_tex(figure)
        figure.savefig(picture := io.BytesIO(), format="png", dpi=100)
    return picture.getvalue()


def draw_mesh(mesh: Mesh, ax: Axes) -> None:
    """In 3D, the edges on the boundary from an oblique view. Named parts are drawn over it in 2D."""
    points = mesh.points
    if points.shape[1] == 1:
        ax.plot(points[:, 0], 0 * points[:, 0], "|", markersize=20)
        ax.set(xlabel="x", yticks=[])
        return
    if points.shape[1] == 3:
        points = points[:, [0, 2]] + 0.4 * points[:, [1]] * [1, 0.6]
    lines = lambda simplices: np.insert(
        points[simplices[:, local_edges(simplices.shape[1] - 1)].reshape(-1, 2)], 2, np.nan, 1
    )
    outlined = mesh._exterior if mesh.dim == 3 else mesh.cells
    ax.plot(*lines(outlined).reshape(-1, 2).T, color="0.4", linewidth=0.4 if len(outlined) < 5000 else 0.12)
    if mesh.points.shape[1] == 3:
        ax.set(aspect="equal", xticks=[], yticks=[])
        return
    styles = zip(mesh.boundaries.values(), ["-", "--", "-.", ":"] * len(mesh.boundaries), strict=False)
    drawn: list[Artist] = [
        ax.plot(*lines(facets).reshape(-1, 2).T, dashes, linewidth=2)[0] for facets, dashes in styles
    ]
    names = list(mesh.boundaries)
    if len(mesh.regions) <= MAX_REGIONS and any(len(cells) < mesh.num_cells for cells in mesh.regions.values()):
        drawn += _fill_regions(mesh, ax)
        names += mesh.regions
    if drawn:
        legend = ax.legend(drawn, [""] * len(drawn), fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set(text=name, parse_math=False)
    ax.set(xlabel="x", ylabel="y", aspect="equal")


def _fill_regions(mesh: Mesh, ax: Axes) -> list[Patch]:
    """The smallest lie on top. Returns a patch for each, for the legend."""
    from matplotlib import colormaps
    from matplotlib.collections import PolyCollection
    from matplotlib.patches import Patch

    colours = colormaps["Set3"](np.arange(len(mesh.regions)))
    for cells, colour in zip(mesh.regions.values(), colours, strict=True):
        style = {"facecolor": colour, "linewidth": 0, "zorder": 1 - len(cells) / mesh.num_cells, "rasterized": True}
        ax.add_collection(PolyCollection(list(mesh.points[mesh.cells[cells]]), **style))
    return [Patch(facecolor=colour) for colour in colours]
