"""XDMF 2 and 3, with data in the XML, in HDF5 or in raw files."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from hilbertvi.discretizations.files import vtk_cells
from hilbertvi.discretizations.files.parsing import run_length
from hilbertvi.discretizations.files.stored import (
    OVERLAP_PREFIX,
    DamagedError,
    StoredMesh,
    UnusableError,
    in_three_columns,
    unusable,
)
from hilbertvi.discretizations.files.vtk_cells import Cells, grid_cells, grid_points, vtk_blocks
from hilbertvi.discretizations.files.vtk_pieces import DUPLICATE, GHOST_LEVELS, GHOST_TYPE, Piece, whole_mesh
from hilbertvi.discretizations.files.vtk_xml import parsed_xml
from hilbertvi.discretizations.files.xdmf_document import Document
from hilbertvi.spaces.validation import Array

# For each topology, VTK's type and its number of nodes, or None where the file gives it.
TOPOLOGIES = {
    "polyvertex": (vtk_cells.POLY_VERTEX, None),
    "polyline": (vtk_cells.POLY_LINE, None),
    "polygon": (vtk_cells.POLYGON, None),
    "triangle": (vtk_cells.TRIANGLE, 3),
    "quadrilateral": (vtk_cells.QUAD, 4),
    "tetrahedron": (vtk_cells.TETRA, 4),
    "pyramid": (vtk_cells.PYRAMID, 5),
    "wedge": (vtk_cells.WEDGE, 6),
    "hexahedron": (vtk_cells.HEXAHEDRON, 8),
}
# VTK's type of any order, for a name that ends with a number of nodes, as Triangle_6 does.
HIGHER_ORDER = {"edge": 68, "tri": 69, "triangle": 69, "quad": 70, "quadrilateral": 70, "tet": 71, "tetrahedron": 71}
HIGHER_ORDER |= {"hex": 72, "hexahedron": 72, "hexahedron_spectral": 72, "wedge": 73, "pyramid": 74}
MIXED = dict(enumerate(TOPOLOGIES, 1))
MIXED |= {34: "edge_3", 35: "quad_9", 36: "tri_6", 37: "quad_8", 38: "tet_10", 39: "pyramid_13"}
MIXED |= {40: "wedge_15", 41: "wedge_18", 48: "hex_20", 49: "hex_24", 50: "hex_27"}
STRUCTURED = re.compile(r"[23]d(s|rect|corect)mesh")


def read_xdmf(file: Path) -> StoredMesh:
    """Reads the first mesh, or the first of a series in time.

    Grids on the same points, as FEniCS writes for tags, belong together, and so do those of one collection.
    """
    document = Document(file)
    if document.root.tag != "Xdmf" or (domain := document.root.find("Domain")) is None:
        raise DamagedError("it has no Xdmf domain")
    return _Reader(document).read(domain)


class _Reader:
    def __init__(self, document: Document) -> None:
        self._document = document
        self._doubts: list[str] = []

    def read(self, domain: Element) -> StoredMesh:
        points: dict[str, Array] = {}  # by where they are stored
        pieces, topologies, collection = [], set(), None
        grids = [(top, grid) for top in self._document.children(domain, "Grid") for grid in self._leaves(top, ())]
        every_geometry = self._geometries([grid for _, grid in grids])
        for top, grid in grids:
            topology = next(self._document.children(grid, "Topology"), None)
            if topology is None or (topology in topologies and grid.find("Topology") is None):
                continue  # it holds the values of a function on cells that have been read
            name, geometries = grid.get("Name", "a later one"), self._geometries([grid]) or every_geometry
            if len(geometries) != 1:
                self._doubts.append(f"{name!r} does not say which mesh it belongs to, and was left out")
                continue
            [(source, geometry)] = geometries.items()
            if source not in points:
                if points and top is not collection:
                    self._doubts.append(f"it holds several meshes, and {name!r} was left out")
                    continue
                points[source], collection = self._points(geometry, topology), top
            topologies.add(topology)
            pieces.append(self._piece(grid, topology, points[source]))
        stored = whole_mesh(pieces)
        stored.doubts += self._doubts
        return stored

    def _leaves(self, grid: Element, ancestors: tuple[Element, ...]) -> Iterator[Element]:
        if grid in ancestors:
            raise DamagedError("a grid includes itself")
        if grid.get("GridType") == "Subset":
            self._doubts.append(f"the subset {grid.get('Name', '')!r} was left out; mark its cells by an attribute")
            return
        if next(self._document.children(grid, "Grid"), None) is None:
            yield grid
        for child in self._document.children(grid, "Grid"):
            yield from self._leaves(child, (*ancestors, grid))
            if grid.get("CollectionType") == "Temporal":
                break

    def _geometries(self, grids: list[Element]) -> dict[str, Element]:
        """By where their points are stored. One include may match several."""
        found = (geometry for grid in grids for geometry in self._document.children(grid, "Geometry"))
        return {" ".join((item.text or "").strip() for item in self._items(own)): own for own in found}

    def _items(self, parent: Element) -> Iterator[Element]:
        return self._document.children(parent, "DataItem")

    def _points(self, geometry: Element, topology: Element) -> Array:
        kind = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
        arrays = [self._document.values(item).astype(float) for item in self._items(geometry)]
        if kind in ("X", "XY", "XYZ"):
            return in_three_columns(arrays[0].reshape(-1, len(kind)))
        if kind in ("X_Y", "X_Y_Z"):
            return in_three_columns(np.column_stack(arrays))
        if kind in ("VXVY", "VXVYVZ"):
            return grid_points(_grid_size(topology), arrays)
        if kind in ("ORIGIN_DXDY", "ORIGIN_DXDYDZ"):  # these too are listed from z to x
            return vtk_cells.even_grid_points(_grid_size(topology), arrays[0][::-1], arrays[1][::-1])
        raise UnusableError(f"its geometry is of type {kind}, which is not read. Save an unstructured mesh.")

    def _piece(self, grid: Element, topology: Element, points: Array) -> Piece:
        cells = self._cells(topology, len(points))
        piece = Piece(points, vtk_blocks(points, cells), len(cells.types), {}, {}, _names(grid))
        for attribute in self._document.children(grid, "Attribute"):
            name, on_cells = attribute.get("Name", ""), attribute.get("Center") == "Cell"
            if on_cells or name in (GHOST_TYPE, GHOST_LEVELS):
                item = self._document.child(attribute, "DataItem")
                if item.find("DataItem") is None:
                    (piece.cell_data if on_cells else piece.point_data)[name] = self._document.values(item)
        for subset in self._document.children(grid, "Set"):
            self._add_set(piece, subset)
        return piece

    def _add_set(self, piece: Piece, subset: Element) -> None:
        name, kind = subset.get("Name", ""), subset.get("SetType") or subset.get("Type")
        is_ghost = int(subset.get("Ghost", 0)) > 0
        if kind != "Cell" and not (kind == "Node" and is_ghost):
            self._doubts.append(f"the set {name!r} was left out, since only sets of cells are read")
            return
        data, count = (piece.cell_data, piece.size) if kind == "Cell" else (piece.point_data, len(piece.points))
        members = self._document.values(self._document.child(subset, "DataItem")).astype(np.int64)
        if members.size and not 0 <= members.min() <= members.max() < count:
            raise DamagedError(f"the set {name!r} has a member that its grid does not have")
        marks = data.setdefault(GHOST_TYPE if is_ghost else OVERLAP_PREFIX + name, np.zeros(count, np.uint8))
        marks[members] = DUPLICATE if is_ghost else 1

    def _cells(self, topology: Element, point_count: int) -> Cells:
        name = (topology.get("TopologyType") or topology.attrib["Type"]).lower()
        if STRUCTURED.fullmatch(name):
            return grid_cells(_grid_size(topology), point_count)
        kind, width = (0, None) if name == "mixed" else _topology(name)
        item = self._document.child(topology, "DataItem")
        nodes, base = self._document.values(item).astype(np.int64), int(topology.get("BaseOffset", 0))
        if name == "mixed":
            return Cells(nodes - base, *_mixed(nodes))
        shape = item.get("Dimensions", "").split()
        width = width or int(topology.get("NodesPerElement") or (shape[1] if shape[1:] else 2))
        return vtk_cells.uniform_cells((nodes - base).reshape(-1, width), kind)


def _grid_size(topology: Element) -> list[int]:
    """The numbers of points along x, y and z, which the file lists the other way round."""
    return [int(n) for n in (topology.get("Dimensions") or topology.attrib["NumberOfElements"]).split()][::-1]


def _topology(name: str) -> tuple[int, int | None]:
    if name in TOPOLOGIES:
        return TOPOLOGIES[name]
    shape, _, nodes = name.rpartition("_")
    if shape not in HIGHER_ORDER or not nodes.isdecimal():
        raise unusable(name)
    return HIGHER_ORDER[shape], int(nodes)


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
