"""Functions on meshes, written for ParaView."""

import contextlib
import io
import re
from pathlib import Path

import numpy as np

from hilbertvi.discretizations.pictures.sampling import sampled
from hilbertvi.spaces.files import PathLike, replacing
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import require_choice

FORMATS = {".vtu": ("vtu", {}), ".vtk": ("vtk42", {}), ".xdmf": ("xdmf", {"data_format": "XML"})}
CELL_NAMES = ("vertex", "line", "triangle", "tetra")


def write_vector(x: Vector, path: PathLike, name: str) -> None:
    import meshio

    require_choice("file extension", suffix := Path(path).suffix.lower(), FORMATS)
    if not re.fullmatch(r"[A-Za-z0-9_.-]+", name):  # meshio does not escape it
        raise ValueError(f"the name of a field may hold letters, digits and _ . - only, not {name!r}")
    points, cells, values, by_cell = sampled(x)
    if x.space.continuous and x.space.degree > 1:  # so that ParaView sees one body
        points, first, number = np.unique(points, axis=0, return_index=True, return_inverse=True)
        cells, values = number.ravel()[cells], values[first]
    if cells.shape[1] == points.shape[1] + 1 > 2:  # ParaView's integrals are signed
        inverted = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
        cells = np.where(inverted[:, None], cells[:, [1, 0, *range(2, cells.shape[1])]], cells)
    data = {"cell_data": {name: [values]}} if by_cell else {"point_data": {name: values}}
    mesh = meshio.Mesh(
        np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), [(CELL_NAMES[cells.shape[1] - 1], cells)], **data
    )
    with replacing(path) as temporary, contextlib.redirect_stderr(io.StringIO()):
        meshio.write(temporary, mesh, FORMATS[suffix][0], **FORMATS[suffix][1])
