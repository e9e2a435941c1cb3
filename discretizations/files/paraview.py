"""The three formats that `write` offers. Names are escaped as each of them requires."""

from __future__ import annotations

import base64
import re
import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple
from urllib.parse import quote
from xml.sax.saxutils import escape

import numpy as np

from hilbertvi.discretizations.files.vtk_cells import LINE, TETRA, TRIANGLE, VERTEX
from hilbertvi.spaces.validation import Array

VTK_TYPES = (VERTEX, LINE, TRIANGLE, TETRA)
XDMF_TYPES = ("Polyvertex", "Polyline", "Triangle", "Tetrahedron")
BLOCK_SIZE = 2**15  # bytes that are compressed together, or numbers on one line of text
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


def _quoted(name: str) -> str:
    """For an XML attribute, in ASCII."""
    text = escape(NOT_XML.sub("\ufffd", name), {'"': "&quot;", "\n": "&#10;", "\r": "&#13;", "\t": "&#9;"})
    return '"' + text.encode("ascii", "xmlcharrefreplace").decode() + '"'


def vtu(grid: Grid) -> Iterator[bytes]:
    count = len(grid.cells)
    cells = {
        "connectivity": grid.cells,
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
    yield f"<{section}>\n".encode()
    for name, values in arrays.items():
        kind, dtype = ("Float64", "<f8") if values.dtype.kind == "f" else ("Int64", "<i8")
        data = values.astype(dtype).tobytes()
        blocks = [zlib.compress(data[start : start + BLOCK_SIZE], 1) for start in range(0, len(data), BLOCK_SIZE)]
        last = len(data) - BLOCK_SIZE * (len(blocks) - 1)
        header = np.array([len(blocks), BLOCK_SIZE, last, *map(len, blocks)], "<u4").tobytes()
        width = ' NumberOfComponents="3"' if values.ndim == 2 and section != "Cells" else ""
        yield f'<DataArray type="{kind}" Name={_quoted(name)}{attributes}{width} format="binary">\n'.encode()
        yield base64.b64encode(header) + base64.b64encode(b"".join(blocks)) + b"\n</DataArray>\n"
    yield f"</{section}>\n".encode()


def vtk(grid: Grid) -> Iterator[bytes]:
    count = len(grid.cells)
    yield b"# vtk DataFile Version 4.2\nwritten by hilbertvi\nBINARY\nDATASET UNSTRUCTURED_GRID\n"
    yield from _legacy_arrays("", {name: np.array([tag, grid.dim]) for name, tag in grid.region_tags.items()})
    yield f"POINTS {len(grid.points)} double\n".encode() + grid.points.astype(">f8").tobytes()
    listed = np.column_stack([np.full(count, grid.dim + 1), grid.cells])
    yield f"\nCELLS {count} {listed.size}\n".encode() + listed.astype(">i4").tobytes()
    yield f"\nCELL_TYPES {count}\n".encode() + np.full(count, VTK_TYPES[grid.dim], ">i4").tobytes() + b"\n"
    yield from _legacy_arrays(f"POINT_DATA {len(grid.points)}\n", grid.point_data)
    yield from _legacy_arrays(f"CELL_DATA {count}\n", grid.cell_data)


def _legacy_arrays(heading: str, arrays: dict[str, Array]) -> Iterator[bytes]:
    if arrays:
        yield f"{heading}FIELD FieldData {len(arrays)}\n".encode()
    for name, values in arrays.items():
        kind, dtype = ("double", ">f8") if values.dtype.kind == "f" else ("int", ">i4")
        sizes = f"{values.size // len(values)} {len(values)}"
        yield f"{quote(name, safe=':')} {sizes} {kind}\n".encode() + values.astype(dtype).tobytes() + b"\n"


def xdmf(grid: Grid) -> Iterator[bytes]:
    """With the data in the XML, so that there is one file and no need for HDF5."""
    yield b'<?xml version="1.0"?>\n<Xdmf Version="3.0">\n<Domain>\n<Grid Name="Grid">\n'
    if grid.region_tags:
        names = "".join(f'<map key={_quoted(n)} dim="{grid.dim}">{tag}</map>' for n, tag in grid.region_tags.items())
        yield f'<Information Name="regions" Value="">{escape(f"<main>{names}</main>")}</Information>\n'.encode()
    yield from _data_item("Geometry", 'GeometryType="XYZ"', grid.points)
    sizes = f'NumberOfElements="{len(grid.cells)}" NodesPerElement="{grid.dim + 1}"'
    yield from _data_item("Topology", f'TopologyType="{XDMF_TYPES[grid.dim]}" {sizes}', grid.cells)
    for centre, arrays in (("Node", grid.point_data), ("Cell", grid.cell_data)):
        for name, values in arrays.items():
            kind = "Scalar" if values.ndim == 1 else "Vector"
            yield from _data_item("Attribute", f'Name={_quoted(name)} AttributeType="{kind}" Center="{centre}"', values)
    yield b"</Grid>\n</Domain>\n</Xdmf>\n"


def _data_item(tag: str, attributes: str, values: Array) -> Iterator[bytes]:
    kind, shape = "Float" if values.dtype.kind == "f" else "Int", " ".join(map(str, values.shape))
    yield f"<{tag} {attributes}>\n".encode()
    yield f'<DataItem DataType="{kind}" Dimensions="{shape}" Format="XML" Precision="8">\n'.encode()
    for start in range(0, values.size, BLOCK_SIZE):
        yield " ".join(map(repr, values.flat[start : start + BLOCK_SIZE].tolist())).encode() + b"\n"
    yield f"</DataItem>\n</{tag}>\n".encode()


WRITERS: dict[str, Callable[[Grid], Iterator[bytes]]] = {".vtu": vtu, ".vtk": vtk, ".xdmf": xdmf}
