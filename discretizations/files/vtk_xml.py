"""VTK's XML formats for unstructured grids and polygonal data, whole or in pieces."""

from __future__ import annotations

import binascii
import contextlib
import itertools
import lzma
import re
import zlib
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from hilbertvi.discretizations.files.parsing import numbers_at, numbers_in
from hilbertvi.discretizations.files.stored import DamagedError, StoredMesh, UnusableError, in_three_columns
from hilbertvi.discretizations.files.vtk_cells import POLY_DATA, Cells, vtk_blocks
from hilbertvi.discretizations.files.vtk_pieces import GHOST_LEVELS, GHOST_TYPE, Piece, whole_mesh
from hilbertvi.discretizations.meshes.limits import require_memory
from hilbertvi.spaces.optional import optional
from hilbertvi.spaces.validation import Array

NUMBER_TYPE = re.compile(r"(U?Int)(8|16|32|64)|(Float)(32|64)")
APPENDED = re.compile(rb"<AppendedData([^>]*)>\s*_")
BEST_COMPRESSION = 10_000  # beyond what any of the compressors reaches on blocks of a mesh


def read_vtk_xml(file: Path) -> StoredMesh:
    document = _Document(file.read_bytes())
    if document.kind in ("PUnstructuredGrid", "PPolyData"):
        return whole_mesh([piece for source in _sources(file, document.root) for piece in _pieces_in(source)])
    _require_unlisted(file)
    return whole_mesh(_pieces(document))


def _sources(index: Path, root: Element) -> list[Path]:
    return [index.parent / piece.attrib["Source"] for piece in root.iter("Piece")]


def _require_unlisted(file: Path) -> None:
    """A piece need not show that it is one. VTK puts the file that lists the pieces beside them, or one folder up."""
    file = file.resolve()
    for folder in (file.parent, file.parent.parent):
        for index in filter(Path.is_file, folder.glob("*.pvt[up]")):
            sources = []
            with contextlib.suppress(OSError, ValueError, LookupError):  # a broken neighbour says nothing of this file
                sources = _sources(index, parsed_xml(index.read_bytes()))
            if len(sources) > 1 and file in (source.resolve() for source in sources if source.name == file.name):
                raise UnusableError(f"it is one of the {len(sources)} pieces of a partitioned mesh. Read {index}.")


def _pieces_in(source: Path) -> list[Piece]:
    if not source.is_file():
        raise FileNotFoundError(f"the mesh has a piece in {source}, which is missing. Keep its files together.")
    try:
        return _pieces(_Document(source.read_bytes()))
    except (DamagedError, UnusableError) as error:
        raise type(error)(f"in its piece {source.name}, {error}") from None


def _pieces(document: _Document) -> list[Piece]:
    if document.kind not in ("UnstructuredGrid", "PolyData"):
        raise UnusableError(f"it holds {document.kind}, which is not read. Save an unstructured grid (.vtu).")
    names = names_in(document.arrays(document.dataset.find("FieldData")))
    return [
        _piece(document, own, names) for own in document.dataset.findall("Piece") if int(own.attrib["NumberOfPoints"])
    ]


def parsed_xml(raw: bytes) -> Element:
    try:
        return ElementTree.fromstring(raw.lstrip())
    except ElementTree.ParseError as error:
        raise DamagedError(f"its XML is not well formed: {error}") from None


def names_in(fields: dict[str, Array]) -> dict[tuple[int, int], str]:
    """Field data of the form name = (tag, dimension), as meshio and `write` store it."""
    return {(int(v[1]), int(v[0])): name for name, v in fields.items() if len(v) == 2 and v.dtype.kind != "f"}


def _piece(document: _Document, piece: Element, names: dict[tuple[int, int], str]) -> Piece:
    count = int(piece.attrib["NumberOfPoints"])
    coordinates = piece.findall("Points/DataArray")[0]
    points = document.array(coordinates).astype(float).reshape(-1, int(coordinates.get("NumberOfComponents", 3)))
    if len(points) != count:
        raise DamagedError(f"it claims {count:,} points and has {len(points):,}")
    points = in_three_columns(points)
    blocks, first = [], 0
    for section, kind in {"Cells": None, **POLY_DATA}.items():
        if not (count := int(piece.get(f"NumberOf{section}") or 0)):
            continue
        lists = document.arrays(piece.find(section))
        ends = lists["offsets"].astype(np.int64)
        if len(ends) != count:
            raise DamagedError(f"it claims {count:,} cells and has {len(ends):,}")
        counts, types = np.diff(ends, prepend=0), lists["types"] if kind is None else np.full(count, kind)
        nodes = lists["connectivity"].astype(np.int64, copy=False)
        blocks += vtk_blocks(points, Cells(nodes, ends - counts, counts, types), first)
        first += count
    flags = {
        e.attrib["Name"]: document.array(e)
        for e in piece.findall("PointData/DataArray")
        if e.get("Name") in (GHOST_TYPE, GHOST_LEVELS)
    }
    return Piece(points, blocks, first, document.arrays(piece.find("CellData")), flags, names)


class _Document:
    def __init__(self, raw: bytes) -> None:
        self._appended, self._appended_raw = b"", False
        if (start := raw.find(b"<AppendedData")) >= 0 and (opening := APPENDED.match(raw, start)):
            end = raw.rfind(b"</AppendedData>")  # what lies between need not be XML
            self._appended, self._appended_raw = raw[opening.end() : end], b"raw" in opening[1]
            raw = raw[: opening.end()] + (raw[end:] if end > 0 else b"")
        self.root = parsed_xml(raw)
        self.kind = self.root.get("type", "")
        if self.root.tag != "VTKFile" or (dataset := self.root.find(self.kind or "*")) is None:
            raise DamagedError("it has no VTKFile with a data set")
        self.dataset = dataset
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._header = np.dtype(self._order + ("u8" if self.root.get("header_type") == "UInt64" else "u4"))
        offsets = sorted({int(e.attrib["offset"]) for e in self.root.iter() if "offset" in e.attrib})
        self._ends = dict(itertools.pairwise(offsets))

    def arrays(self, parent: Element | None) -> dict[str, Array]:
        """The numeric ones, by name."""
        found = [] if parent is None else parent.findall("DataArray")
        return {e.get("Name", ""): self.array(e) for e in found if NUMBER_TYPE.fullmatch(e.get("type", ""))}

    def array(self, element: Element) -> Array:
        name, form = element.attrib["type"], element.get("format", "ascii")
        if not NUMBER_TYPE.fullmatch(name):
            raise DamagedError(f"an array has the type {name!r}")
        text = "".join([element.text or "", *(child.tail or "" for child in element)]).encode()
        if form == "ascii":
            return numbers_in(text, integers=not name.startswith("Float"))
        if form == "appended":
            start = int(element.attrib["offset"])
            text = self._appended[start : self._ends.get(start)]
        data = text if form == "appended" and self._appended_raw else _from_base64(text)
        data = self._decompressed(data) if self.root.get("compressor") else self._plain(data)
        return np.frombuffer(data, np.dtype(name.lower()).newbyteorder(self._order))  # type: ignore[arg-type]

    def _plain(self, data: bytes) -> bytes:
        size = int(numbers_at(data, 0, 1, self._header)[0])
        return numbers_at(data, self._header.itemsize, size, np.uint8).tobytes()

    def _decompressed(self, data: bytes) -> bytes:
        count, size, last = numbers_at(data, 0, 3, self._header).tolist()
        lengths = numbers_at(data, 3 * self._header.itemsize, count, self._header).tolist()
        sizes = [size] * (count - 1) + [last or size] if count else []
        if sum(sizes) > BEST_COMPRESSION * len(data):
            raise DamagedError(f"it claims {sum(sizes):,} bytes in an array of {len(data):,}")
        require_memory("an array of the file", sum(sizes))
        parts, start = [], (3 + count) * self._header.itemsize
        for length, expected in zip(lengths, sizes, strict=True):
            parts.append(_inflated(self.root.attrib["compressor"], data[start : start + length], expected))
            start += length
            if len(parts[-1]) != expected:
                raise DamagedError("a compressed block has the wrong size")
        return b"".join(parts)


def _inflated(compressor: str, block: bytes, size: int) -> bytes:
    """No more than one byte beyond `size`, whatever the block holds."""
    if compressor == "vtkLZ4DataCompressor":
        lz4 = optional("lz4.block", "pip install lz4")
        try:
            return lz4.decompress(block, size)
        except lz4.LZ4BlockError as error:
            raise DamagedError(str(error)) from None
    if compressor not in ("vtkZLibDataCompressor", "vtkLZMADataCompressor"):
        raise UnusableError(f"it is compressed with {compressor}, which is not read. Save it with ZLib.")
    try:
        return (zlib.decompressobj() if "ZLib" in compressor else lzma.LZMADecompressor()).decompress(block, size + 1)
    except (zlib.error, lzma.LZMAError) as error:
        raise DamagedError(f"a block does not decompress: {error}") from None


def _from_base64(text: bytes) -> bytes:
    """The header may be encoded by itself, and so end with padding."""
    try:
        return b"".join(binascii.a2b_base64(part + b"==") for part in text.split(b"=") if part.strip())
    except binascii.Error as error:
        raise DamagedError(str(error)) from None
