"""VTK's cell types, which its XML and legacy formats share."""

from __future__ import annotations

import numpy as np

from hilbertvi.discretizations.files.stored import (
    CORNERS,
    Block,
    DamagedError,
    UnusableError,
    require_points,
    rows_by_tag,
    unusable,
)
from hilbertvi.spaces.validation import Array

VERTEX, POLY_VERTEX, LINE, POLY_LINE, TRIANGLE, STRIP, POLYGON, PIXEL, QUAD, TETRA = range(1, 11)
# Types whose corners come first: linear, quadratic and cubic, Lagrange and Bézier.
SHAPES = {
    **dict.fromkeys((LINE, 21, 35, 68, 75), "line"),
    **dict.fromkeys((TRIANGLE, 22, 34, 69, 76), "triangle"),
    **dict.fromkeys((PIXEL, QUAD, 23, 28, 30, 70, 77), "quad"),
    **dict.fromkeys((TETRA, 24, 71, 78), "tetra"),
}
OTHER_TYPES = {
    "hexahedron": (11, 12, 25, 29, 33, 72, 79),
    "prism": (13, 15, 16, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37, 74, 81),
    "polyhedron": (41, 42),
}
# The lists of PolyData, in the order in which its cell data runs.
POLY_DATA = {"Verts": POLY_VERTEX, "Lines": POLY_LINE, "Polys": POLYGON, "Strips": STRIP}


def vtk_blocks(points: Array, nodes: Array, starts: Array, counts: Array, types: Array, first: int = 0) -> list[Block]:
    """Cell i has `counts[i]` nodes from `starts[i]` on, and the position `first` + i."""
    if not len(starts) == len(counts) == len(types):
        raise DamagedError("its lists of cells and of their types differ in length")
    if not len(types):
        return []
    if min(starts.min(), counts.min()) < 0 or (starts + counts).max() > len(nodes):
        raise DamagedError("the offsets of its cells do not fit their nodes")
    blocks = []
    for kind, rows in rows_by_tag(types).items():
        positions = first + np.arange(len(types))[rows]
        if kind in SHAPES:
            blocks.append(_by_corners(kind, nodes, starts[rows], counts[rows], positions))
        elif kind in (POLY_LINE, STRIP, POLYGON):
            blocks += _composite(kind, points, nodes, starts[rows], counts[rows], positions)
        elif kind not in (0, VERTEX, POLY_VERTEX):
            raise unusable(
                next((name for name, kinds in OTHER_TYPES.items() if kind in kinds), f"{kind} (in VTK's list)")
            )
        elif kind == VERTEX and (counts[rows] != 1).any():
            raise DamagedError("a vertex has several points")
    return [block for block in blocks if len(block.corners)]


def _by_corners(kind: int, nodes: Array, starts: Array, counts: Array, positions: Array) -> Block:
    shape = SHAPES[kind]
    # Gmsh writes cubic quadrilaterals as plain ones with 16 points, so those alone may have more.
    if counts.min() < CORNERS[shape] or (kind <= TETRA and shape != "quad" and counts.max() > CORNERS[shape]):
        raise DamagedError(f"a {shape} has the wrong number of points")
    if len(nodes) == CORNERS[shape] * len(starts) and kind != PIXEL and starts[-1] + counts[-1] == len(nodes):
        corners = nodes.reshape(len(starts), -1)
    else:
        corners = nodes[starts[:, None] + (np.array([0, 1, 3, 2]) if kind == PIXEL else np.arange(CORNERS[shape]))]
    return Block(shape, corners, bool(counts.max() > CORNERS[shape]), positions)


def _composite(kind: int, points: Array, nodes: Array, starts: Array, counts: Array, positions: Array) -> list[Block]:
    blocks = []
    if kind == POLYGON:
        four = counts == 4
        blocks.append(Block("quad", nodes[starts[four, None] + np.arange(4)], positions=positions[four]))
        starts, counts, positions = starts[~four], counts[~four], positions[~four]
    width = 2 if kind == POLY_LINE else 3
    parts = (counts - width + 1).clip(0)
    steps = np.arange(parts.sum()) - (np.cumsum(parts) - parts).repeat(parts)
    places = (starts.repeat(parts) + steps)[:, None] + np.arange(width)
    if kind == POLYGON:
        places[:, 0] = starts.repeat(parts)
        _require_fans(points, nodes[places], steps)
    corners, positions = nodes[places], positions.repeat(parts)
    if kind == STRIP:  # it turns a corner by repeating a point
        proper = (corners != np.roll(corners, 1, axis=1)).all(axis=1)
        corners, positions = corners[proper], positions[proper]
    return [*blocks, Block("line" if kind == POLY_LINE else "triangle", corners, positions=positions)]


def _require_fans(points: Array, triangles: Array, steps: Array) -> None:
    later = np.flatnonzero(steps)
    require_points(triangles, len(points))
    normals = [
        np.cross(*(points[t[:, 1:]] - points[t[:, :1]]).swapaxes(0, 1))
        for t in (triangles[later], triangles[later - 1])
    ]
    if not ((normals[0] * normals[1]).sum(axis=1) > 0).all():
        raise UnusableError("it has a polygon that is not strictly convex. Triangulate it, as ParaView's filter does.")
