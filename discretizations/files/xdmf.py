"""XDMF 2 and 3, with data in the XML, in HDF5 or in raw files."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from hilbertvi.discretizations.files.parsing import numbers_at, numbers_in, run_length
from hilbertvi.discretizations.files.stored import (
    Block,
    DamagedError,
    StoredMesh,
    UnusableError,
    group_by_fields,
    in_three_columns,
    joined,
    unusable,
)
from hilbertvi.discretizations.files.vtk_cells import POLY_LINE, POLY_VERTEX, POLYGON, QUAD, TETRA, TRIANGLE, vtk_blocks
from hilbertvi.discretizations.files.vtk_xml import parsed_xml
from hilbertvi.discretizations.meshes.limits import require_memory
from hilbertvi.spaces.optional import optional
from hilbertvi.spaces.validation import Array, present

# For each topology, VTK's type and its number of nodes, or None where the file gives it.
TOPOLOGIES = {
    "polyvertex": (POLY_VERTEX, None),
    "polyline": (POLY_LINE, None),
    "polygon": (POLYGON, None),
    "triangle": (TRIANGLE, 3),
    "quadrilateral": (QUAD, 4),
    "tetrahedron": (TETRA, 4),
    "edge": (68, None),
    "tri": (69, None),
    "quad": (70, None),
    "tet": (71, None),
}
MIXED = {1: "polyvertex", 2: "polyline", 3: "polygon", 4: "triangle", 5: "quadrilateral", 6: "tetrahedron"}
MIXED |= {
    7: "pyramid",
    8: "prism",
    9: "hexahedron",
    34: "edge_3",
    35: "quad_9",
    36: "tri_6",
    37: "quad_8",
    38: "tet_10",
}


def read_xdmf(file: Path) -> StoredMesh:
    """Reads a mesh, or the first of a series in time.

    Grids on the same points, as FEniCS writes for tags, belong together.
    """
    root = parsed_xml(file.read_bytes())
    if root.tag != "Xdmf" or (domain := root.find("Domain")) is None:
        raise DamagedError("it has no Xdmf domain")
    return _Reader(root, file.parent).read(domain)


class _Reader:
    def __init__(self, root: Element, folder: Path) -> None:
        self._root, self._folder = root, folder

    def read(self, domain: Element) -> StoredMesh:
        pieces: dict[str, StoredMesh] = {}
        doubts = []
        for grid, is_part in self._grids(domain, False):
            topology, geometry = self._child(grid, "Topology"), self._child(grid, "Geometry")
            if topology is None or (geometry is None and not pieces):
                continue
            source = next(iter(pieces)) if geometry is None else self._source_of(geometry)
            if source not in pieces:
                if pieces and not is_part:
                    doubts.append(f"it holds several meshes, and {grid.get('Name', 'a later one')!r} was left out")
                    continue
                pieces[source] = StoredMesh(self._points(present(geometry)), [])
            self._add_cells(pieces[source], grid, topology)
        stored = joined(list(pieces.values()))
        stored.doubts += doubts
        return stored

    def _grids(self, parent: Element, is_part: bool) -> Iterator[tuple[Element, bool]]:
        children = parent.findall("Grid")
        for grid in children[:1] if parent.get("CollectionType") == "Temporal" else children:
            if grid.find("Grid") is None:
                yield grid, is_part
            else:
                yield from self._grids(grid, is_part or grid.get("CollectionType") != "Temporal")

    def _child(self, grid: Element, tag: str) -> Element | None:
        found = grid.find(tag)
        return None if found is None else self._resolved(found)

    def _resolved(self, element: Element) -> Element:
        if (reference := element.get("Reference")) is None:
            return element
        path = ((element.text or "") if reference == "XML" else reference).strip()
        try:
            target = self._root.find("." + path.removeprefix("/Xdmf"))
        except SyntaxError:
            target = None
        if target is None or "Reference" in target.attrib:
            raise UnusableError(f"its reference to {path} cannot be followed. Save the mesh in a file of its own.")
        return target

    def _source_of(self, geometry: Element) -> str:
        return " ".join((self._resolved(item).text or "").strip() for item in geometry.findall("DataItem"))

    def _points(self, geometry: Element) -> Array:
        kind = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
        arrays = [self._values(item).astype(float) for item in geometry.findall("DataItem")]
        if kind not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
            raise UnusableError(f"its geometry is of type {kind}, which is not read. Save an unstructured mesh.")
        points = np.column_stack(arrays) if "_" in kind else arrays[0].reshape(-1, len(kind))
        return in_three_columns(points)

    def _add_cells(self, piece: StoredMesh, grid: Element, topology: Element) -> None:
        name = (topology.get("TopologyType") or topology.attrib["Type"]).lower()
        if name != "mixed":
            _topology(name)
        item = self._resolved(topology.findall("DataItem")[0])
        nodes = self._values(item).astype(np.int64)
        if name == "mixed":
            starts, counts, types = _mixed(nodes)
        else:
            kind, width = _topology(name)
            shape = item.get("Dimensions", "").split()
            width = width or int(topology.get("NodesPerElement") or (shape[1] if shape[1:] else 2))
            count = len(nodes.reshape(-1, width))
            starts = width * np.arange(count)
            counts = np.full(count, width)
            types = np.full(count, kind)
        blocks: list[Block] = vtk_blocks(
            piece.points, nodes - int(topology.get("BaseOffset", 0)), starts, counts, types
        )
        fields = {}
        for attribute in grid.findall("Attribute"):
            if (
                attribute.get("Center") == "Cell"
                and (item := attribute.findall("DataItem")[0]).find("DataItem") is None
            ):
                fields[attribute.get("Name", "")] = self._values(item)
        fields = {name: values for name, values in fields.items() if len(values) == len(types)}
        top = max((block.dim for block in piece.blocks), default=0)
        piece.doubts += group_by_fields(blocks, fields, _names(grid), top)
        for block in blocks if piece.blocks else ():  # after the cells that are there already
            block.positions = present(block.positions) + sum(len(earlier.corners) for earlier in piece.blocks)
        piece.blocks += blocks

    def _values(self, item: Element) -> Array:
        item = self._resolved(item)
        if item.get("ItemType", "Uniform") != "Uniform":
            raise UnusableError(f"it has data of the type {item.get('ItemType')}, which is not read. Save it anew.")
        form, text = item.get("Format", "XML"), (item.text or "").strip()
        kind = (item.get("NumberType") or item.get("DataType") or "Float").lower()
        size = math.prod(int(n) for n in item.attrib["Dimensions"].split())
        if form == "XML":
            values = numbers_in(text.encode(), integers=kind != "float")
        elif form == "HDF":
            values = self._from_hdf5(*text.rsplit(":", 1))
        else:
            code = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}[kind]
            order = ">" if item.get("Endian") == "Big" else "<"
            dtype = f"{order}{code}{1 if 'char' in kind else item.get('Precision', 4)}"
            values = numbers_at(self._beside(text).read_bytes(), int(item.get("Seek", 0)), size, dtype)
        if values.size != size:
            raise DamagedError(f"an array claims {size:,} values and has {values.size:,}")
        return values.ravel()

    def _beside(self, name: str) -> Path:
        if not (path := self._folder / name).is_file():
            raise FileNotFoundError(
                f"the mesh keeps its data in {path}, which is missing. Keep the two files together."
            )
        return path

    def _from_hdf5(self, name: str, inner: str) -> Array:
        h5py, path = optional("h5py", "pip install h5py"), self._beside(name)
        try:
            with h5py.File(path, "r") as data:
                require_memory("an array of the file", 8 * data[inner].size)
                return data[inner][()]
        except PermissionError:
            raise
        except OSError as error:
            raise UnusableError(f"HDF5 cannot read {path} ({error}). It may be damaged, or still open.") from None


def _topology(name: str) -> tuple[int, int | None]:
    """A number after the name, as in Triangle_6, is that of the nodes."""
    match = re.fullmatch(r"([a-z]+)(?:_(\d+))?", name)
    if match is None or match[1] not in TOPOLOGIES:
        raise unusable(name)
    if match[2]:
        higher_order = {"triangle": "tri", "quadrilateral": "quad", "tetrahedron": "tet"}.get(match[1], match[1])
        return TOPOLOGIES[higher_order][0], int(match[2])
    return TOPOLOGIES[match[1]]


def _mixed(nodes: Array) -> list[Array]:
    """The start, the number of nodes and VTK's type of each cell."""
    runs, at = [np.zeros((3, 0), np.int64)], 0
    while at < len(nodes):
        kind, width = _topology(MIXED.get(int(nodes[at]), f"{nodes[at]} (in XDMF's list)"))
        header = 1 if width else 2
        width = width or int(nodes[at + 1])
        count = run_length(nodes, at, header + width, slice(0, header), len(nodes))
        starts = at + header + (header + width) * np.arange(count)
        runs.append(np.array([starts, np.full(count, width), np.full(count, kind)]))
        at += count * (header + width)
    return list(np.hstack(runs))


def _names(grid: Element) -> dict[tuple[int, int], str]:
    """As meshio and `write` store them."""
    texts = [(information.text or "").strip() for information in grid.findall("Information")]
    entries = [entry for text in texts if text.startswith("<main") for entry in parsed_xml(text.encode())]
    return {(int(entry.attrib["dim"]), int(entry.text or 0)): entry.attrib["key"] for entry in entries}
