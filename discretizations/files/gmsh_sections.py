"""The sections of an MSH file, as streams of numbers that look alike in text and in binary."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from hilbertvi.discretizations.files.parsing import END_OF_LINE, numbers_at, numbers_in, text_of
from hilbertvi.discretizations.files.stored import DamagedError, UnusableError
from hilbertvi.spaces.validation import Array

HEADING = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")
FORMAT_LINE = re.compile(rb"\$MeshFormat\s+(\d+(?:\.\d+)?)\s+([01])\s+(\d+)[ \t\r]*\n?")


class Sections:
    """Iterating gives the name of each section. A reader takes what it needs, and the rest is skipped."""

    def __init__(self, raw: bytes) -> None:
        header = FORMAT_LINE.search(raw)
        if header is None and b"$NOD" not in raw[:80]:
            if raw.startswith(b"("):
                raise UnusableError("it is an ANSYS Fluent mesh, which is not read. Convert it to Gmsh's format.")
            raise DamagedError("it has no $MeshFormat")
        self.version = float(header[1]) if header else 1.0
        self.binary = bool(header and header[2] == b"1")
        self.raw = raw if self.binary else text_of(raw).encode()
        self.position, self._name = 0, b""
        swapped = header is not None and raw[header.end() : header.end() + 4] == (1).to_bytes(4, "big")
        self.order = ">" if swapped else "<"
        self._size_type = "i4" if header and header[3] == b"4" else "i8"

    def __iter__(self) -> Iterator[str]:
        while (start := self.raw.find(b"$", self.position)) >= 0:
            if (heading := HEADING.match(self.raw, start)) is None:
                raise DamagedError("it ends inside the heading of a section")
            self._name, self.position = heading[1], heading.end()
            yield self._name.decode()
            self.position = self._end() + len(b"$End" + self._name)

    def _end(self) -> int:
        closing = (b"$END" if self.version == 1 else b"$End") + self._name
        if (end := self.raw.find(closing, self.position)) < 0:
            raise DamagedError(f"it has no {closing.decode()}")
        return end

    def text(self) -> bytes:
        start, self.position = self.position, self._end()
        return self.raw[start : self.position]

    def count_line(self) -> int:
        """The count that opens a section of format 2, which is text even in a binary file."""
        start, self.position = self.position, self.raw.index(b"\n", self.position + 1) + 1
        return int(numbers_in(self.raw[start : self.position], integers=True).item())

    def lines(self, count: int, integers: bool) -> tuple[Array, Array, Array]:
        """The numbers of the section's text, with the start and the length of each line among them."""
        values = numbers_in((self.text() + b"\n").replace(b"\n", b" %d " % END_OF_LINE), integers)
        ends = np.flatnonzero(values == END_OF_LINE)
        lengths = np.diff(ends, prepend=-1) - 1
        if (found := np.count_nonzero(lengths)) != count:
            raise DamagedError(f"${self._name.decode()} claims {count:,} lines and has {found:,}")
        return values, (ends - lengths)[lengths > 0], lengths[lengths > 0]

    def words(self) -> Array:
        """All the bytes that follow, as 32-bit integers."""
        return numbers_at(self.raw, self.position, (len(self.raw) - self.position) // 4, self.order + "i4")

    def numbers(self, integers: bool = False) -> Numbers:
        return Numbers(self, None if self.binary else numbers_in(self.text(), integers))


class Numbers:
    """The numbers of one section in turn. A `kind` is C's "int", "size_t" or "double"."""

    def __init__(self, sections: Sections, parsed: Array | None) -> None:
        self._sections, self._parsed, self._next = sections, parsed, 0

    def take(self, kind: str, count: int) -> Array:
        if self._parsed is None:
            values = self._from_bytes(self._type(kind), count)
        else:
            if not 0 <= count <= len(self._parsed) - self._next:
                raise DamagedError(f"it claims {count:,} values where fewer follow")
            values, self._next = self._parsed[self._next : self._next + count], self._next + count
        return values.astype(float if kind == "double" else np.int64, copy=False)

    def few(self, kind: str, count: int) -> list[Any]:
        return self.take(kind, count).tolist()

    def listed(self) -> list[int]:
        """Integers that are preceded by their count."""
        return self.few("int", self.few("size_t", 1)[0])

    def tagged_rows(self, count: int, width: int) -> tuple[Array, Array]:
        """Rows of one integer and `width` reals."""
        if self._parsed is not None:
            rows = self.take("double", count * (1 + width)).reshape(count, 1 + width)
            return rows[:, 0].astype(np.int64), rows[:, 1:]
        rows = self._from_bytes([("tag", self._type("int")), ("values", self._type("double"), (width,))], count)
        return rows["tag"].astype(np.int64), rows["values"].astype(float)

    def require_end(self) -> None:
        if self._sections.text().strip() if self._parsed is None else self._next < len(self._parsed):
            raise DamagedError("a section holds more than its counts say")

    def _type(self, kind: str) -> str:
        return self._sections.order + {"int": "i4", "double": "f8", "size_t": self._sections._size_type}[kind]

    def _from_bytes(self, dtype: DTypeLike, count: int) -> Array:
        values = numbers_at(self._sections.raw, self._sections.position, count, dtype)
        self._sections.position += values.nbytes
        return values
