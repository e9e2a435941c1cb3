"""Abaqus, Medit and Netgen files, which meshio reads."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from hilbertvi.discretizations.files.stored import (
    CORNERS,
    Block,
    StoredMesh,
    UnusableError,
    group_by_fields,
    in_three_columns,
    unusable,
)
from hilbertvi.discretizations.files.vtk_xml import names_in


def read_through_meshio(file: Path, module: str) -> StoredMesh:
    import meshio

    if module == "abaqus":
        _require_one_part(file)
    try:
        found = getattr(meshio, module).read(str(file))
    except (PermissionError, MemoryError):
        raise
    except Exception as error:  # meshio lets through whatever its parsers meet
        raise UnusableError(
            f"meshio cannot read it as {module.title()} ({str(error)[:200] or type(error).__name__}). It may be "
            "incomplete, or use a feature that meshio lacks; Gmsh can convert it to .msh."
        ) from None
    blocks, first = [], 0
    for i, cells in enumerate(found.cells):
        shape, count = cells.type.rstrip("0123456789"), len(cells.data)
        if shape not in (*CORNERS, "vertex"):
            raise unusable(cells.type)
        if count and shape != "vertex":
            corners = np.asarray(cells.data[:, : CORNERS[shape]], np.int64)
            blocks.append(Block(shape, corners, cells.data.shape[1] > CORNERS[shape], first + np.arange(count)))
            sets = {name: parts[i] for name, parts in found.cell_sets.items() if i < len(parts)}
            blocks[-1].groups = {name: np.asarray(rows, int) for name, rows in sets.items() if rows is not None}
        first += count
    fields = {name: np.concatenate([np.ravel(part) for part in parts]) for name, parts in found.cell_data.items()}
    names = names_in({name: np.ravel(values) for name, values in found.field_data.items()})
    points = np.asarray(found.points, float)
    points = in_three_columns(points) if points.ndim == 2 else np.zeros((0, 3))
    return StoredMesh(points, blocks, doubts=group_by_fields(blocks, fields, names))


def _require_one_part(file: Path) -> None:
    """meshio would keep only the last list of nodes, and would not move an instance."""
    text = file.read_bytes()
    several = (
        len(re.findall(rb"(?im)^\*node[ \t]*(?:,|\r?$)", text)) > 1 or len(re.findall(rb"(?im)^\*instance", text)) > 1
    )
    if several or re.search(rb"(?im)^\*instance.*\n\s*[-+.\d]", text):
        raise UnusableError("it has several parts or a moved instance, which are not read. Write a flat input file.")
