"""The sections of a Medit file that bear on the mesh, as tables that look alike in text and in binary.

Keywords and their codes are those of libMeshb (github.com/LoicMarechal/libMeshb).
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from hilbertvi.discretizations.files.keyword_text import KeywordText, Table, require_count
from hilbertvi.discretizations.files.stored import DamagedError, UnusableError, unusable

Section = tuple[str, Table]

# For each shape: its keyword, the letter of its order, and how many indices place a node in a table of ordering.
FAMILIES = {
    "line": ("Edges", "P", 1),
    "triangle": ("Triangles", "P", 3),
    "quad": ("Quadrilaterals", "Q", 2),
    "tetra": ("Tetrahedra", "P", 4),
    "pyramid": ("Pyramids", "P", 3),
    "prism": ("Prisms", "P", 4),
    "hexahedron": ("Hexahedra", "Q", 3),
}
# For the orders 1 to 4: the nodes of a cell, the code of its keyword, and that of its table of ordering.
ORDERS = {
    "line": [(2, 5, 141), (3, 25, 127), (4, 92, 128), (5, 93, 142)],
    "triangle": [(3, 6, 143), (6, 24, 129), (10, 90, 130), (15, 91, 144)],
    "quad": [(4, 7, 145), (9, 27, 131), (16, 88, 132), (25, 89, 146)],
    "tetra": [(4, 8, 147), (10, 30, 133), (20, 96, 134), (35, 97, 148)],
    "pyramid": [(5, 49, 149), (14, 87, 135), (30, 100, 136), (55, 101, 150)],
    "prism": [(6, 9, 151), (18, 86, 137), (40, 102, 138), (75, 103, 152)],
    "hexahedron": [(8, 10, 153), (27, 33, 139), (64, 98, 140), (125, 99, 154)],
}
UNUSABLE = {46: "Polyhedra", 47: "Polygons", 200: "Prisms9", 201: "Hexahedra12", 202: "Quadrilaterals6"} | {
    203: "BoundaryPolygonHeaders",
    205: "InnerPolygonHeaders",
    207: "PolyhedraHeaders",
}
DOUBTFUL = {
    **dict.fromkeys(("ReferenceStrings", "IRefGroups"), "the names in {} are not read, so groups go by their numbers"),
    "Domains": "it has {}, so it may be one part of a partitioned mesh",
}
KEYWORDS = {3: "Dimension", 4: "Vertices", 54: "End", 94: "IRefGroups", 155: "FloatingPointPrecision"}
KEYWORDS |= {199: "ReferenceStrings", 209: "Domains", **UNUSABLE}
LAST_CODE = 240  # of libMeshb 8. Those up to it that have no name here leave the domain as it is.

SHAPES: dict[str, str] = {}  # of the keywords of cells
ORDERINGS: dict[str, str] = {}  # the keyword of the table that orders the nodes of these cells
WIDTHS: dict[str, int] = {}  # of a row, for both
for _shape, (_stem, _letter, _indices) in FAMILIES.items():
    for _order, (_nodes, _code, _ordering_code) in enumerate(ORDERS[_shape], 1):
        _cells, _ordering = f"{_stem}{_letter}{_order}" if _order > 1 else _stem, f"{_stem}{_letter}{_order}Ordering"
        SHAPES[_cells], ORDERINGS[_cells] = _shape, _ordering
        WIDTHS |= {_cells: _nodes + 1, _ordering: _indices}
        KEYWORDS |= {_code: _cells, _ordering_code: _ordering}

SPELLINGS = {keyword.lower(): keyword for keyword in (*KEYWORDS.values(), "Comments", "Identifier", "Geometry")}
SPELLINGS |= {"hexaedra": "Hexahedra", "pentahedra": "Prisms", "quadrangles": "Quadrilaterals"}
HARMLESS = re.compile(
    r"required|corner|ridge|normal|tangent|solat|geom|subdomain|fault_|periodic|cracked|equivalence|bounding|boundarylayers"
    r"|gid$|colou?r|grain|referenceelement|^(time|iterations|privatetable|coarsehexahedra|bezierbasis|byteflow)$"
    r"|^(drefgroups|floatingpointprecision|parallel(vertices|edges|triangles))$",
    re.IGNORECASE,
)
# Gmsh lists all the nodes of a cell of higher order under the plain keyword, with or without the inner ones.
GMSH_NODES = {
    "Quadrilaterals": {count for p in range(2, 11) for count in (4 * p, (p + 1) ** 2)},
    "Hexahedra": {count for p in range(2, 10) for count in (12 * p - 4, (p + 1) ** 3)},
}


def text_sections(file: Path, doubts: list[str]) -> Iterator[Section]:
    text, dim = KeywordText(file.read_bytes()), 0
    words = iter(text)
    _skip_to_version(text, words)
    for word in words:
        keyword = SPELLINGS.get(word.lower(), word)
        if keyword in DOUBTFUL:
            doubts.append(DOUBTFUL[keyword].format(keyword))
        if keyword == "End":
            doubts += text.doubts()
            return
        if keyword == "Dimension":
            dim = text.integer()
        elif keyword == "Vertices":
            _require_dimension(dim, text.place())
            yield keyword, _without_references(text.table(text.count(), dim + 1, integers=False))
        elif keyword in WIDTHS:
            count, written = text.count(), text.width_ahead()
            is_from_gmsh = written - 1 in GMSH_NODES.get(keyword, ()) and text.lines_ahead() == count
            yield keyword, text.table(count, written if is_from_gmsh else WIDTHS[keyword], integers=True)
        elif keyword in UNUSABLE.values():
            if text.integer():
                raise unusable(f"{keyword} ({text.place()})")
        elif keyword in ("Identifier", "Geometry"):
            text.line()
        elif keyword in ("Comments", "ReferenceStrings", "IRefGroups"):
            if not all(text.line() for _ in range(text.count())):
                raise text.damaged(f"the file ends inside {keyword}")
        elif keyword not in DOUBTFUL and not HARMLESS.search(keyword):
            text.skip_unknown()
    raise text.unfinished("End")


def _skip_to_version(text: KeywordText, words: Iterator[str]) -> None:
    for i, word in enumerate(words):
        if i == 0 and word == "MFEM":
            raise UnusableError(
                "it is a mesh of MFEM, whose format is not read; only its suffix is Medit's. Save it from MFEM with "
                "Mesh::PrintVTK, under a name that ends with .vtk."
            )
        if word.lower() == "meshversionformatted":
            text.integer()  # it sets the sizes of numbers, which text does not need
            return
    raise DamagedError("it has no MeshVersionFormatted, which opens a Medit file")


def binary_sections(file: Path, doubts: list[str]) -> Iterator[Section]:
    with file.open("rb") as stream:
        yield from _binary_sections(stream, doubts)


def _binary_sections(stream: BinaryIO, doubts: list[str]) -> Iterator[Section]:
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(stream.read(4))
    if order is None:
        raise DamagedError("it does not begin with the number 1, as a binary Medit file does")
    version = _first(stream.read(4), order + "i4", "byte 4")
    if not 1 <= version <= 4:
        raise UnusableError(f"it has Medit's binary format {version}, which is not read. Export one from 1 to 4.")
    real, integer = order + ("f4" if version == 1 else "f8"), order + ("i8" if version == 4 else "i4")
    dim = 0
    for code, start, body in _chain(stream, order, 4 if version < 3 else 8):
        keyword, place = KEYWORDS.get(code, ""), f"byte {start:,}"
        if keyword == "Dimension":
            dim = _first(body, order + "i4", place)
        elif keyword == "FloatingPointPrecision":
            real = order + ("f4" if _first(body, integer, place) == 32 else "f8")
        elif keyword == "Vertices":
            _require_dimension(dim, place)
            table = _counted(body, integer, np.dtype([("at", real, (dim,)), ("reference", integer)]), keyword, place)
            yield keyword, Table(table.rows["at"], table.place)
        elif keyword in WIDTHS:
            yield keyword, _counted(body, integer, np.dtype((integer, (WIDTHS[keyword],))), keyword, place)
        elif code in UNUSABLE and _first(body, integer, place):
            raise unusable(f"{keyword} ({place})")
        elif keyword in DOUBTFUL:
            doubts.append(DOUBTFUL[keyword].format(keyword))
        elif not 0 <= code <= LAST_CODE:
            doubts.append(f"the unknown keyword {code} at {place} was skipped with its data")


def _chain(stream: BinaryIO, order: str, position_size: int) -> Iterator[tuple[int, int, memoryview]]:
    """The code and the position of each keyword, with its data if we know it. Each gives the position of the next."""
    start, size = stream.tell(), os.fstat(stream.fileno()).st_size
    while start + 4 <= size:
        code = _first(stream.read(4), order + "i4", f"byte {start:,}")
        if KEYWORDS.get(code) == "End":
            return
        end = _first(stream.read(position_size), f"{order}i{position_size}", f"byte {start:,}")
        if not stream.tell() <= end <= size:
            keyword = KEYWORDS.get(code, f"the keyword {code}")
            raise DamagedError(f"byte {start:,}: {keyword} claims to end at byte {end:,} of {size:,}")
        yield code, start, np.fromfile(stream, np.uint8, end - stream.tell() if code in KEYWORDS else 0).data
        start = stream.seek(end)
    raise DamagedError(f"byte {size:,}: it ends without End")


def _first(body: bytes | memoryview, dtype: str, place: str) -> int:
    if len(body) < np.dtype(dtype).itemsize:
        raise DamagedError(f"{place}: a number is cut short")
    return int(np.frombuffer(body, dtype, 1)[0])


def _counted(body: memoryview, integer: str, row: np.dtype, keyword: str, place: str) -> Table:
    count, data = _first(body, integer, place), body[np.dtype(integer).itemsize :]
    require_count(count, keyword, lambda: place)
    if count * row.itemsize != len(data):
        raise DamagedError(
            f"{place}: {keyword} claims {count:,} rows of {row.itemsize} bytes, but has {len(data):,} bytes"
        )
    return Table(np.frombuffer(data, row), lambda i: f"row {i + 1:,} of {keyword}")


def _without_references(vertices: Table) -> Table:
    return Table(vertices.rows[:, :-1], vertices.place)


def _require_dimension(dim: int, place: str) -> None:
    if dim not in (1, 2, 3):
        raise DamagedError(f"{place}: no Dimension of 1, 2 or 3 comes before Vertices")
