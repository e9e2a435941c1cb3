"""Makes a mesh conforming where there is only one way to do that, and otherwise refuses it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hilbertvi.discretizations.meshes.affine import simplex_measures
from hilbertvi.discretizations.meshes.hanging import Split, split_at_hanging_nodes
from hilbertvi.discretizations.meshes.overlap import Hull
from hilbertvi.discretizations.meshes.repeats import has_repeated_cells, representatives
from hilbertvi.discretizations.meshes.topology import bodies_of, outer_facets, owners_of
from hilbertvi.spaces.validation import Array


def require_no_fold(hull: Hull, measure: float) -> None:
    if (place := hull.fold(measure)) is not None:
        raise ValueError(
            f"the mesh folds over itself at {_written(place)}, where two cells lie on the same side of a facet. "
            "Check the points and the cells there, or mesh the domain again."
        )


def joined(points: Array, cells: Array, boundaries: Mapping[str, Array], place: Array, is_wanted: bool) -> Split:
    """For a mesh whose cells meet at `place` without sharing a facet.

    Hanging nodes within a body mean one thing. Doubled points may be a slit, and two bodies may merely touch, so those
    are joined only if that `is_wanted`.
    """
    joint = representatives(points, cells)
    named = {name: joint[facets] for name, facets in boundaries.items()}
    if has_repeated_cells(merged := joint[cells]):
        raise _misfit(place)
    split = split_at_hanging_nodes(points, merged, outer_facets(np.sort(merged, axis=1)), named)
    if not len(exterior := outer_facets(np.sort(split.cells, axis=1))):  # two meshes of one domain close up
        raise _misfit(place)
    hull = Hull(points, split.cells, exterior, owners_of(exterior, split.cells, len(points)))
    corners = points[split.cells]
    measure = simplex_measures(corners[:, 1:] - corners[:, :1]).sum()
    for left in hull.fold(measure), hull.covered((corners.min(axis=1).T, corners.max(axis=1).T)):
        if left is not None:
            raise _misfit(left)
    if not is_wanted and ((merged != cells).any() or _count_bodies(split.cells) < _count_bodies(cells)):
        raise ValueError(
            f"cells meet at {_written(place)} without sharing their points, so the seam would act as a boundary. Pass "
            "merge=True to join them, or merge=False if a slit or separate bodies are meant."
        )
    return split


def _count_bodies(cells: Array) -> int:
    return len(np.unique(bodies_of(cells)))


def _misfit(place: Array) -> ValueError:
    return ValueError(
        f"the mesh is not conforming at {_written(place)}: cells overlap there, or meet in facets that do not match. "
        "Mesh the parts as one, as Gmsh does after BooleanFragments, or pass merge=False if separate bodies are meant."
    )


def _written(place: Array) -> str:
    return f"({', '.join(f'{coordinate:.8g}' for coordinate in place)})"
