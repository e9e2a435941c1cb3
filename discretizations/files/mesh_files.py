"""Reads meshes through meshio: all of the domain, or nothing."""

from __future__ import annotations

import codecs
import contextlib
import io
import re
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.meshes.topology import number_rows
from hilbertvi.spaces.files import PathLike
from hilbertvi.spaces.validation import Array

FORMATS = {".msh": "gmsh", ".vtk": "vtk", ".vtu": "vtu", ".xdmf": "xdmf", ".xmf": "xdmf"}
CORNERS = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4}
TAGS = ("gmsh:physical", "CellEntityIds", "name_to_read", "medit:ref")


def read_mesh(path: PathLike) -> Mesh:
    """Reads Gmsh 2.2 and 4.1, VTK, VTU and XDMF files.

    Physical groups of facets become `mesh.boundaries`, by name or else by number. Quadrilaterals are
    split into triangles, and curved cells are read by their corners, with a warning.
    """
    file = Path(path).expanduser()
    if (kind := FORMATS.get(file.suffix.lower())) is None:
        raise ValueError(f"cannot tell the format of {path}; the name must end with one of {', '.join(FORMATS)}")
    if not file.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    stored = _stored(file, kind)
    try:
        return _converted(stored)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None


def _stored(file: Path, kind: str) -> Any:
    import meshio

    chatter = io.StringIO()
    try:
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(chatter), warnings.catch_warnings():
            warnings.simplefilter("ignore", ResourceWarning)
            if kind in ("gmsh", "vtk"):
                (clean := Path(folder, "mesh")).write_bytes(_cleaned(file.read_bytes(), kind))
            with _keeping_all_groups() if kind == "gmsh" else contextlib.nullcontext():
                stored = getattr(meshio, kind).read(str(clean if kind in ("gmsh", "vtk") else file))
    except ModuleNotFoundError as error:
        raise ImportError(f"reading {file} needs {error.name}: pip install {error.name}") from None
    except PermissionError:
        raise
    except Exception as error:  # meshio lets through whatever its parsers meet
        cause = "it claims more data than fits in memory" if isinstance(error, MemoryError) else str(error)[:200]
        raise ValueError(
            f"{file} is truncated, damaged or not a {kind} file{f' ({cause})' if cause else ''}. Export it again."
        ) from None
    # meshio only warns when it drops cells.
    if re.search("cannot handle|not closed", complaint := " ".join(chatter.getvalue().split())):
        raise ValueError(f"{file} can be read only in part ({complaint[:200]}). Export triangles or tetrahedra.")
    return stored


def _cleaned(raw: bytes, kind: str) -> bytes:
    """In UTF-8 and, if it is text, with Unix line ends and no blank lines."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raw = raw.decode("utf-16").encode()
    raw = raw.removeprefix(codecs.BOM_UTF8).lstrip()
    if re.search(rb"\$MeshFormat\s+\S+\s+0" if kind == "gmsh" else rb"(?im)^\s*ASCII\s*$", raw[:2000]):
        raw = _utf8(raw).replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a \t\n") + b"\n"
        raw = re.sub(rb"[ \t]*\n\s*", b"\n", raw) if kind == "gmsh" else raw
    elif kind == "gmsh":
        raw = re.sub(rb"(?s)\$PhysicalNames.*?\$EndPhysicalNames", lambda names: _utf8(names[0]), raw, count=1)
    else:
        raw += b"\n"  # Gmsh leaves it out
    if kind == "gmsh" and not (b"$EndElements" in raw and re.search(rb"\$End\w+\s*$", raw[-200:])):
        raise ValueError("it does not end with a complete section")
    return raw


def _utf8(raw: bytes) -> bytes:
    try:
        return raw.decode().encode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace").encode()


def _keeping_all_groups() -> Any:
    """In Gmsh 4.1, meshio drops unnamed physical groups, and refuses a file in which some cells have no group."""
    from unittest import mock

    import meshio
    from meshio.gmsh import _gmsh41

    read_elements = _gmsh41._read_elements

    def naming(stream: Any, point_tags: Any, groups: Any, *rest: Any) -> Any:
        named = {(int(tag), int(dim)) for tag, dim in rest[-1].values()}
        found = {
            (int(tag), dim) for dim, entities in enumerate(groups or ()) for tags in entities.values() for tag in tags
        }
        rest[-1].update({f"gmsh:{dim}:{tag}": np.array([tag, dim]) for tag, dim in found - named})
        return read_elements(stream, point_tags, groups, *rest)

    def tolerant(points: Any, cells: Any, **data: Any) -> Any:
        return meshio.Mesh(points, cells, **{**data, "cell_data": {}})

    return mock.patch.multiple(_gmsh41, Mesh=tolerant, _read_elements=naming)


def _converted(stored: Any) -> Mesh:
    blocks = [block for block in stored.cells if len(block.data)]
    if not blocks:
        raise ValueError("the file has no cells")
    dim = max(block.dim for block in blocks)
    points = np.asarray(stored.points, float)
    cells = np.vstack([_simplices(block, points) for block in blocks if block.dim == dim])
    if any(block.data.shape[1] > CORNERS[_shape(block)] for block in blocks if block.dim == dim):
        warnings.warn("the mesh has cells of higher order; they are read by their corners, as straight", stacklevel=3)
    # Gmsh 2.2 repeats a cell for each physical group that it belongs to.
    first = np.unique(number_rows(np.sort(cells, axis=1))[0], return_index=True)[1]
    return Mesh(points, cells[np.sort(first)], _boundaries(stored, dim, points))


def _shape(block: Any) -> str:
    name = block.type.removeprefix("VTK_LAGRANGE_").lower()
    shape = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}.get(name, name.rstrip("0123456789"))
    if shape not in CORNERS:
        raise ValueError(
            f"it has cells of type {block.type}, which cannot be used. Mesh the domain with intervals, "
            "triangles, quadrilaterals or tetrahedra."
        )
    return shape


def _simplices(block: Any, points: Array, chosen: Any = slice(None)) -> Array:
    corners = np.asarray(block.data[chosen][:, : CORNERS[_shape(block)]], np.int64)
    if not 0 <= corners.min() <= corners.max() < len(points):
        raise ValueError("a cell refers to a point that the file does not have")
    if _shape(block) != "quad":
        return corners
    # A diagonal is inside if the corners at the two other vertices turn the same way.
    at = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))[corners]
    turns = np.cross(at - np.roll(at, 1, axis=1), np.roll(at, -1, axis=1) - at)
    halves = (turns[:, :2] * turns[:, 2:]).sum(axis=2)
    corners = np.where((halves[:, 0] > halves[:, 1] * (1 + 1e-9))[:, None], np.roll(corners, 1, axis=1), corners)
    return corners[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)


def _boundaries(stored: Any, dim: int, points: Array) -> dict[str, Array]:
    names = {int(v[0]): name for name, v in stored.field_data.items() if np.size(v) == 2 and v[1] == dim - 1}
    tags = next((stored.cell_data[key] for key in TAGS if key in stored.cell_data), None)
    sets = {name: parts for name, parts in stored.cell_sets.items() if name != "gmsh:bounding_entities"}
    found = defaultdict(list)
    for i, block in enumerate(stored.cells):
        if block.dim != dim - 1:
            continue
        groups = {name: np.asarray(parts[i], int) for name, parts in sets.items() if parts[i] is not None}
        for tag in np.unique(tags[i]) if tags is not None else ():
            if tag > 0:
                groups.setdefault(names.get(int(tag), str(int(tag))), np.flatnonzero(np.ravel(tags[i]) == tag))  # type: ignore[index]
        for name, chosen in groups.items():
            if len(chosen):
                found[re.sub(r"^gmsh:\d:", "", name)].append(_simplices(block, points, chosen))
    return {name: np.vstack(parts) for name, parts in found.items()}
