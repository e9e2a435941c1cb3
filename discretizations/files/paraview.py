"""VTK's XML and legacy formats, as `write` offers them. Names are escaped as each of them requires."""

from __future__ import annotations

import base64
import re
import zlib
from collections.abc import Iterator
from typing import NamedTuple
from urllib.parse import quote
from xml.sax.saxutils import escape

import numpy as np

from hilbertvi.discretizations.files.vtk_cells import LINE, TETRA, TRIANGLE, VERTEX
from hilbertvi.spaces.files import PathLike, replacing
from hilbertvi.spaces.validation import Array

VTK_TYPES = (VERTEX, LINE, TRIANGLE, TETRA)
BLOCK_SIZE = 2**15  # bytes that are compressed together, or numbers on one line of text
KINDS = {(): "Scalar", (3,): "Vector", (9,): "Tensor"}  # of a field, by the shape of one value
MAX_LEGACY_NAME = 255  # characters, once escaped: VTK reads a word into a buffer of 256 bytes
NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class Grid(NamedTuple):
    points: Array  # with three coordinates
    cells: Array
    point_data: dict[str, Array]
    cell_data: dict[str, Array]
    region_tags: dict[str, int]

    @property
    def dim(self) -> int:
        return int(self.cells.shape[1] - 1)


def quoted(name: str) -> str:
    """For an XML attribute, in ASCII."""
    text = escape(NOT_XML.sub("\ufffd", name), {'"': "&quot;", "\n": "&#10;", "\r": "&#13;", "\t": "&#9;"})
    return '"' + text.encode("ascii", "xmlcharrefreplace").decode() + '"'


def _active(arrays: dict[str, Array]) -> dict[str, str]:
    """The first field of each kind, which VTK's filters take unless they are told another."""
    return {KINDS[values.shape[1:]]: name for name, values in reversed(arrays.items())}


def write_vtu(path: PathLike, grid: Grid) -> None:
    with replacing(path) as temporary, temporary.open("wb") as stream:
        stream.writelines(_vtu(grid))


def write_vtk(path: PathLike, grid: Grid) -> None:
    with replacing(path) as temporary, temporary.open("wb") as stream:
        stream.writelines(_vtk(grid))


def _vtu(grid: Grid) -> Iterator[bytes]:
    count = len(grid.cells)
    cells = {
        "connectivity": grid.cells.ravel(),
        "offsets": (grid.dim + 1) * np.arange(1, count + 1),
        "types": np.full(count, VTK_TYPES[grid.dim]),
    }
    yield (
        b'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="0.1" byte_order="LittleEndian" '
        b'compressor="vtkZLibDataCompressor">\n<UnstructuredGrid>\n'
    )
    names = {name: np.array([tag, grid.dim]) for name, tag in grid.region_tags.items()}
    yield from _xml_arrays("FieldData", names, ' NumberOfTuples="2"')
    yield f'<Piece NumberOfPoints="{len(grid.points)}" NumberOfCells="{count}">\n'.encode()
    yield from _xml_arrays("Points", {"Points": grid.points})
    for section, arrays in (("Cells", cells), ("PointData", grid.point_data), ("CellData", grid.cell_data)):
        yield from _xml_arrays(section, arrays)
    yield b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"


def _xml_arrays(section: str, arrays: dict[str, Array], attributes: str = "") -> Iterator[bytes]:
    if not arrays:
        return
    active = _active(arrays) if section in ("PointData", "CellData") else {}
    marks = "".join(f" {kind}s={quoted(name)}" for kind, name in active.items())
    yield f"<{section}{marks}>\n".encode()
    for name, values in arrays.items():
        kind, dtype = ("Float64", "<f8") if values.dtype.kind == "f" else ("Int64", "<i8")
        data = values.astype(dtype).tobytes()
        blocks = [zlib.compress(data[start : start + BLOCK_SIZE], 1) for start in range(0, len(data), BLOCK_SIZE)]
        last = len(data) - BLOCK_SIZE * (len(blocks) - 1)
        header = np.array([len(blocks), BLOCK_SIZE, last, *map(len, blocks)], "<u4").tobytes()
        width = f' NumberOfComponents="{values.shape[1]}"' if values.ndim == 2 else ""
        yield f'<DataArray type="{kind}" Name={quoted(name)}{attributes}{width} format="binary">\n'.encode()
        yield base64.b64encode(header) + base64.b64encode(b"".join(blocks)) + b"\n</DataArray>\n"
    yield f"</{section}>\n".encode()


def _vtk(grid: Grid) -> Iterator[bytes]:
    count = len(grid.cells)
    yield b"# vtk DataFile Version 4.2\nwritten by hilbertvi\nBINARY\nDATASET UNSTRUCTURED_GRID\n"
    yield from _legacy_field({name: np.array([tag, grid.dim]) for name, tag in grid.region_tags.items()})
    yield f"POINTS {len(grid.points)} double\n".encode() + grid.points.astype(">f8").tobytes()
    listed = np.column_stack([np.full(count, grid.dim + 1), grid.cells])
    yield f"\nCELLS {count} {listed.size}\n".encode() + listed.astype(">i4").tobytes()
    yield f"\nCELL_TYPES {count}\n".encode() + np.full(count, VTK_TYPES[grid.dim], ">i4").tobytes() + b"\n"
    yield from _legacy_data(f"POINT_DATA {len(grid.points)}\n", grid.point_data)
    yield from _legacy_data(f"CELL_DATA {count}\n", grid.cell_data)


def _legacy_data(heading: str, arrays: dict[str, Array]) -> Iterator[bytes]:
    """VTK reads only the first section of vectors or tensors by default, and every array of a FIELD."""
    if arrays:
        yield heading.encode()
    active = {name: kind for kind, name in _active(arrays).items() if kind != "Scalar"}
    for name, kind in active.items():
        yield f"{kind.upper()}S {_legacy_name(name)} double\n".encode() + arrays[name].astype(">f8").tobytes() + b"\n"
    yield from _legacy_field({name: values for name, values in arrays.items() if name not in active})


def _legacy_field(arrays: dict[str, Array]) -> Iterator[bytes]:
    if arrays:
        yield f"FIELD FieldData {len(arrays)}\n".encode()
    for name, values in arrays.items():
        kind, dtype = ("double", ">f8") if values.dtype.kind == "f" else ("int", ">i4")
        sizes = f"{values.size // len(values)} {len(values)}"
        yield f"{_legacy_name(name)} {sizes} {kind}\n".encode() + values.astype(dtype).tobytes() + b"\n"


def _legacy_name(name: str) -> str:
    word = quote(name, safe=":")
    if word.lower().startswith("metadata") or word == "NULL_ARRAY":  # VTK would take it for a keyword
        word = f"%{ord(word[0]):02X}{word[1:]}"
    if len(word) > MAX_LEGACY_NAME:
        raise ValueError(f"the name {name!r} is too long for a .vtk file. Shorten it, or write a .vtu file.")
    return word
