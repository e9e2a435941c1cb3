"""VTK's legacy format, in text and binary, before and after version 5."""

from __future__ import annotations

import math
import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from hilbertvi.discretizations.files.parsing import numbers_at, numbers_in, run_length, text_of
from hilbertvi.discretizations.files.stored import Block, DamagedError, StoredMesh
from hilbertvi.discretizations.files.vtk_cells import (
    POLY_LINE,
    POLY_VERTEX,
    POLYGON,
    STRIP,
    Cells,
    even_grid_points,
    grid_cells,
    grid_points,
    vtk_blocks,
)
from hilbertvi.discretizations.files.vtk_pieces import GHOST_TYPE, HIDDEN_POINT, Piece, whole_mesh
from hilbertvi.discretizations.files.vtk_xml import names_in
from hilbertvi.spaces.validation import Array

HEADER = re.compile(rb"#\s*vtk\s+DataFile[^\r\n]*(?:\r\n|\r|\n)(?:[^\r\n]*(?:\r\n|\r|\n))??\s*(ASCII|BINARY)\s", re.I)
LINE_OF_WORDS = re.compile(rb"\s*(\S[^\n]*)(?:\n|\Z)")
TYPES = {"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "vtkidtype": "i4", "long": "i8"}
TYPES |= {"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"}
TYPES |= {f"vtktype{sign}int{8 * size}": f"{sign or 'i'}{size}" for sign in ("", "u") for size in (1, 2, 4, 8)}
TYPES |= {"float": "f4", "double": "f8", "vtktypefloat32": "f4", "vtktypefloat64": "f8"}
CELL_LISTS = {"CELLS": None, "VERTICES": POLY_VERTEX, "LINES": POLY_LINE, "POLYGONS": POLYGON, "TRIANGLE_STRIPS": STRIP}
COMPONENTS = {
    "VECTORS": 3,
    "NORMALS": 3,
    "TENSORS": 9,
    "TENSORS6": 6,
    "GLOBAL_IDS": 1,
    "PEDIGREE_IDS": 1,
    "EDGE_FLAGS": 1,
}


def read_vtk_legacy(file: Path) -> StoredMesh:
    return _Reader(_Stream(file.read_bytes())).read()


class _Stream:
    def __init__(self, raw: bytes) -> None:
        if (header := HEADER.search(raw, 0, 1024)) is None:
            raise DamagedError("it lacks VTK's header")
        self.binary = header[1].upper() == b"BINARY"
        self._raw, self._at = (raw, header.end()) if self.binary else (text_of(raw[header.end() :]).encode(), 0)
        self._components = 1  # of the last array, which any metadata describes

    def words(self) -> list[str]:
        """The words of the next line that is not blank and not metadata, or none at the end."""
        while line := LINE_OF_WORDS.match(self._raw, self._at):
            self._at = line.end()
            if line[1].strip().upper() != b"METADATA":
                return text_of(line[1]).split()
            self._skip_metadata()
        return []

    def _skip_metadata(self) -> None:
        """It ends with a blank line. Each component has a line for its name, which is blank too if it has none."""
        while line := self._line().strip():
            if line.upper() == b"COMPONENT_NAMES":
                for _ in range(min(self._components, len(self._raw) - self._at)):
                    self._line()

    def _line(self) -> bytes:
        start, self._at = self._at, self._raw.find(b"\n", self._at) + 1 or len(self._raw)
        return self._raw[start : self._at]

    def goes_on_with(self, keyword: bytes) -> bool:
        return self._raw[self._at : self._at + 80].lstrip().upper().startswith(keyword)

    def array(self, tuples: int, kind: str, components: int = 1) -> Array:
        count, kind, self._components = tuples * components, kind.lower(), components
        if kind in ("string", "utf8_string", "variant", "bit"):
            self._skip(count, kind)
            return np.zeros(0)
        if kind not in TYPES:
            raise DamagedError(f"an array has the type {kind!r}")
        if self.binary:
            values = numbers_at(self._raw, self._at, count, ">" + TYPES[kind])
            self._at += values.nbytes
            return values.astype(float if values.dtype.kind == "f" else np.int64)
        values = numbers_in(self._tokens(count), integers=not TYPES[kind].startswith("f"))
        if len(values) != count:
            raise DamagedError("it has a malformed number")
        return values

    def _tokens(self, count: int) -> bytes:
        plausible = 0 <= count <= len(self._raw) - self._at
        tokens = re.compile(rb"(?:\s*+\S++){%d}+" % count).match(self._raw, self._at) if plausible else None
        if tokens is None:
            raise DamagedError(f"it claims {count:,} values where fewer follow")
        self._at = tokens.end()
        return tokens[0]

    def _skip(self, count: int, kind: str) -> None:
        if kind == "bit":
            self.array(math.ceil(count / 8) if self.binary else count, "unsigned_char")
            return
        for _ in range(count):
            if self.binary and kind != "variant":  # two bits say how many bytes the length takes
                width = (8, 4, 2, 1)[self._raw[self._at] >> 6]
                length = int.from_bytes(self._raw[self._at : self._at + width], "big") % 2 ** (8 * width - 2)
                self._at += width + length
            else:
                self._at = self._raw.index(b"\n", self._at) + 1


class _Reader:
    def __init__(self, stream: _Stream) -> None:
        self._stream = stream
        self._geometry: dict[str, Array] = {}
        self._cells: dict[str, tuple[Array, Array, Array]] = {}
        self._fields: dict[str, dict[str, Array]] = {"DATASET": {}, "POINT_DATA": {}, "CELL_DATA": {}}
        self._owner, self._count = "DATASET", 0  # of the attributes that follow

    def read(self) -> StoredMesh:
        while words := self._stream.words():
            self._read_section(words[0].upper(), words[1:])
        points = self._points()
        lists = [grid_cells(self._grid_size(), len(points))] if "DIMENSIONS" in self._geometry else []
        for name, kind in CELL_LISTS.items():
            if name in self._cells:
                nodes, starts, counts = self._cells[name]
                types = self._geometry["CELL_TYPES"] if kind is None else np.full(len(starts), kind)
                lists.append(Cells(nodes, starts, counts, types))
        blocks: list[Block] = []
        size, fields = 0, self._fields
        for cells in lists:
            blocks += vtk_blocks(points, cells, size)
            size += len(cells.types)
        return whole_mesh(
            [Piece(points, blocks, size, fields["CELL_DATA"], fields["POINT_DATA"], names_in(fields["DATASET"]))]
        )

    def _read_section(self, keyword: str, words: list[str]) -> None:
        stream = self._stream
        if keyword == "POINTS":
            self._geometry[keyword] = stream.array(int(words[0]), words[1], 3).astype(float).reshape(-1, 3)
        elif keyword in ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES", "CELL_TYPES"):
            self._geometry[keyword] = stream.array(int(words[0]), words[1] if words[1:] else "int")
        elif keyword in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
            self._geometry[keyword.replace("ASPECT_RATIO", "SPACING")] = np.array(words, float).reshape(3)
        elif keyword == "EXTENT":
            low, high = np.array(words, float).reshape(3, 2).T
            self._geometry |= {"DIMENSIONS": high - low + 1, "FIRST_INDEX": low}
        elif keyword == "BLANKING":  # of older files, with 0 for a hidden point
            is_hidden = stream.array(int(words[0]), words[1]) == 0
            self._fields["POINT_DATA"][GHOST_TYPE] = np.where(is_hidden, HIDDEN_POINT, 0)
        elif keyword in CELL_LISTS:
            self._cells[keyword] = self._read_cells(int(words[0]), int(words[1]))
        elif keyword in ("POINT_DATA", "CELL_DATA"):
            self._owner, self._count = keyword, int(words[0])
        elif keyword == "FIELD":
            for _ in range(int(words[1])):
                name, *layout = stream.words()
                if name != "NULL_ARRAY":
                    self._fields[self._owner][unquote(name)] = stream.array(int(layout[1]), layout[2], int(layout[0]))
        elif keyword != "DATASET" and not keyword.startswith("#"):
            self._read_attribute(keyword, words)

    def _read_attribute(self, keyword: str, words: list[str]) -> None:
        stream, colour = self._stream, "unsigned_char" if self._stream.binary else "float"
        if keyword == "SCALARS":
            if stream.goes_on_with(b"LOOKUP_TABLE"):
                stream.words()
            width = int(words[2]) if words[2:] else 1
            self._fields[self._owner][unquote(words[0])] = stream.array(self._count, words[1], width)
        elif keyword in COMPONENTS:
            stream.array(self._count, words[1], COMPONENTS[keyword])
        elif keyword == "TEXTURE_COORDINATES":
            stream.array(self._count, words[2], int(words[1]))
        elif keyword in ("COLOR_SCALARS", "LOOKUP_TABLE"):
            stream.array(int(words[1]) * (self._count if keyword == "COLOR_SCALARS" else 4), colour)
        else:
            raise DamagedError(f"it has the unknown keyword {keyword[:30]!r}")

    def _read_cells(self, count: int, size: int) -> tuple[Array, Array, Array]:
        stream = self._stream
        if stream.goes_on_with(b"OFFSETS"):
            offsets = stream.array(count, stream.words()[1])
            return stream.array(size, stream.words()[1]), offsets[:-1], np.diff(offsets)
        nodes, starts, at = stream.array(size, "int"), [np.zeros(0, np.int64)], 0
        while count > 0:  # each cell begins with its number of points
            stride = 1 + int(nodes[at])
            run = run_length(nodes, at, stride, slice(0, 1), count)
            starts.append(at + 1 + stride * np.arange(run))
            at, count = at + stride * run, count - run
        if at != size:
            raise DamagedError("its list of cells is longer than their count says")
        return nodes, np.concatenate(starts), nodes[np.concatenate(starts) - 1]

    def _points(self) -> Array:
        geometry = self._geometry
        if "POINTS" in geometry:
            return geometry["POINTS"]
        if "X_COORDINATES" in geometry:
            return grid_points(self._grid_size(), [geometry[f"{name}_COORDINATES"] for name in "XYZ"])
        origin, spacing = geometry.get("ORIGIN", np.zeros(3)), geometry.get("SPACING", np.ones(3))
        return even_grid_points(self._grid_size(), origin + spacing * geometry.get("FIRST_INDEX", 0), spacing)

    def _grid_size(self) -> list[int]:
        return [int(n) for n in self._geometry["DIMENSIONS"]]
