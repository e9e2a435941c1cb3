"""Text in which a keyword is followed by a count and that many rows of numbers, as Netgen and Medit write it."""

from __future__ import annotations

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hilbertvi.discretizations.files.parsing import numbers_in, text_of
from hilbertvi.discretizations.files.stored import Block, DamagedError, UnusableError
from hilbertvi.discretizations.meshes.limits import TooLargeError, require_cell_count
from hilbertvi.spaces.validation import Array

# Marks the bytes that no number has. To find the next mark is much quicker than any regular expression.
MARKS = bytes(byte not in b"0123456789+-.eE \t\n" for byte in range(256))
MAX_WINDOW = 2**18  # bytes that are handled at once, and so stay in the cache
WORD = re.compile(rb"[^\s#]+")
COMMENT = re.compile(rb"#.*")
NOT_FINITE = re.compile(rb"[-+]?(nan|inf)", re.IGNORECASE)
GAP = re.compile(rb"(?:\s+|#.*)*")
NO_INTEGER = re.compile(rb"(?<!\S)(?![-+]?\d+(?!\S))\S+")
NO_REAL = re.compile(rb"(?<!\S)(?![-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|nan|inf)(?!\S))\S+", re.IGNORECASE)
END_OF_LINE = -(2**52)  # stands for a line break among the numbers, and is exact as a float


class Table(NamedTuple):
    """Rows of numbers, and where in the file to find a row that is wrong."""

    rows: Array
    place: Callable[[int], str]

    def require(self, is_right: Array, cause: str) -> None:
        """`is_right` has one or several entries for each row."""
        if not is_right.all():
            raise DamagedError(f"{self.place(int(np.argwhere(~is_right)[0, 0]))}: {cause}")

    def integers(self, columns: int | slice | list[int]) -> Array:
        values = self.rows.take(np.arange(self.rows.shape[1])[columns], axis=1)  # twice as quick as to copy a slice
        if values.dtype.kind == "f":
            self.require((values == np.round(values)) & (np.abs(values) < 2**53), "an index is not a whole number")
        return values.astype(np.int64, copy=False)

    def point_indices(self, columns: slice | list[int], count: int) -> Array:
        """From 0, where the file counts from 1."""
        indices = self.integers(columns)
        indices -= 1
        if indices.size and indices.view(np.uint64).max() >= count:  # a negative one is huge without its sign
            is_known = (indices >= 0) & (indices < count)
            self.require(is_known, f"a cell has the point {indices[~is_known][0] + 1}, but there are {count:,} points")
        return indices


def require_count(count: int, keyword: str, place: Callable[[], str]) -> None:
    if count < 0:
        raise DamagedError(f"{place()}: {keyword} has a negative count")
    try:
        require_cell_count(count)
    except TooLargeError as error:
        raise UnusableError(f"{place()}: {keyword} claims too many rows: {error}") from None


def is_skin(points: Array, blocks: list[Block]) -> bool:
    """Whether the cells of the highest dimension extend along more axes than they can fill."""
    dim = max((block.dim for block in blocks), default=3)
    if dim == 3 or not points[:, dim:].any():
        return False
    used = np.concatenate([block.corners.ravel() for block in blocks if block.dim == dim])
    spans = np.array([np.ptp(axis[used]) for axis in points.T])
    return bool((spans > 1e-12 * spans.max()).sum() > dim)


def _in_pieces(text: bytes) -> Iterator[bytes]:
    """Whole lines, each with its end."""
    start = 0
    while (end := text.find(b"\n", start + MAX_WINDOW) + 1) > 0:
        yield text[start:end]
        start = end
    yield text[start:] + b"\n"


class KeywordText:
    """Iterating gives each word that is no number. A reader takes what follows it, and the rest is skipped."""

    def __init__(self, raw: bytes) -> None:
        self._text = text_of(raw).encode()
        self._keyword, self._keyword_start, self._position = "", 0, 0
        self._unknown: dict[str, int] = {}

    def __iter__(self) -> Iterator[str]:
        while word := self._next_word():
            self._keyword, self._keyword_start, self._position = word[0].decode(), word.start(), word.end()
            yield self._keyword

    def place(self) -> str:
        """Of the current keyword."""
        return self._line_at(self._keyword_start)

    def damaged(self, cause: str) -> DamagedError:
        return DamagedError(f"{self.place()}: {cause}")

    def unfinished(self, closing: str) -> DamagedError:
        last = self._line_at(len(self._text.rstrip()))
        return DamagedError(f"{last}: it ends without {closing}; if nothing else is missing, add that as a last line")

    def integer(self) -> int:
        word = WORD.match(self._text, self._after_gap())
        if word is None or NO_INTEGER.match(word[0]):
            raise self.damaged(f"{self._keyword} is not followed by a whole number")
        self._position = word.end()
        return int(word[0])

    def count(self) -> int:
        require_count(count := self.integer(), self._keyword, self.place)
        return count

    def line(self) -> str:
        """The rest of this line, or else the next that is neither blank nor a comment. It is empty at the end."""
        start = self._after_gap()
        end = self._text.find(b"\n", start)
        self._position = len(self._text) if end < 0 else end
        return self._text[start : self._position].decode().rstrip()

    def number_follows(self) -> bool:
        word = WORD.match(self._text, self._after_gap())
        return word is not None and not NO_REAL.match(word[0])

    def width_ahead(self) -> int:
        """How many numbers the next line has."""
        start = self._position
        width, self._position = len(self.line().partition("#")[0].split()), start
        return width

    def lines_ahead(self) -> int:
        """How many lines of numbers come before the next word."""
        start = self._position
        lines, self._position = self._body().split(b"\n"), start
        return sum(1 for line in lines if line.strip())

    def skip_unknown(self) -> None:
        """A word without numbers after it holds no data: old files have such headings."""
        if self.number_follows():
            self._unknown.setdefault(self._keyword, self._keyword_start)

    def doubts(self) -> list[str]:
        first = itertools.islice(self._unknown.items(), 5)
        return [f"the unknown keyword {word!r} on {self._line_at(at)} was skipped with its data" for word, at in first]

    def table(self, count: int, width: int, integers: bool) -> Table:
        """Rows of one width, wherever the lines are broken."""
        start, body = self._position, self._body()
        values = self._numbers(body, start, integers)
        if len(values) != count * width:
            raise self._miscounted(f"{count:,} rows of {width} numbers", f"{len(values):,} numbers")
        return Table(values.reshape(count, width), lambda row: self._line_of_number(start, row * width))

    def tables_by_width(self, count: int, integers: bool) -> list[tuple[Table, Array]]:
        """A row on each line. Those of one width make a table, which comes with their positions among all rows."""
        start, body = self._position, self._body()
        parts: dict[int, list[Array]] = defaultdict(list)
        line_widths = []
        for piece in _in_pieces(body):
            values = self._numbers(piece.replace(b"\n", b" %d " % END_OF_LINE), start, integers)
            ends = np.flatnonzero(values == END_OF_LINE)
            line_widths.append(widths := np.diff(ends, prepend=-1) - 1)
            for width in np.unique(widths[widths > 0]).tolist():
                parts[width].append(sliding_window_view(values, width)[ends[widths == width] - width])
        widths = np.concatenate(line_widths)
        lines = np.flatnonzero(widths)
        if len(lines) != count:
            raise self._miscounted(f"{count:,} rows", f"{len(lines):,}")

        def of_width(width: int) -> tuple[Table, Array]:
            positions = np.flatnonzero(widths[lines] == width)
            return Table(
                np.vstack(parts[width]), lambda row: self._line_at(start, int(lines[positions[row]]))
            ), positions

        return [of_width(width) for width in sorted(parts)]

    def _after_gap(self) -> int:
        gap = GAP.match(self._text, self._position)
        return gap.end() if gap else self._position

    def _next_mark(self, position: int) -> int:
        size = 64
        while window := self._text[position : position + size]:
            if (mark := window.translate(MARKS).find(1)) >= 0:
                return position + mark
            position, size = position + size, min(2 * size, MAX_WINDOW)
        return -1

    def _next_word(self) -> re.Match[bytes] | None:
        position = self._position
        while (mark := self._next_mark(position)) >= 0:
            if comment := COMMENT.match(self._text, mark):
                position = comment.end()
                continue
            start = mark
            while start > position and not self._text[start - 1 : start].isspace():
                start -= 1
            word = WORD.match(self._text, start)
            if word and not NOT_FINITE.fullmatch(word[0]):
                return word
            position = word.end() if word else mark + 1
        return None

    def _body(self) -> bytes:
        """All up to the next word, without comments."""
        word = self._next_word()
        start, self._position = self._position, word.start() if word else len(self._text)
        return self._without_comments(start, self._position)

    def _without_comments(self, start: int, end: int) -> bytes:
        text = self._text[start:end]
        return COMMENT.sub(b"", text) if b"#" in text else text

    def _numbers(self, body: bytes, start: int, integers: bool) -> Array:
        try:
            return numbers_in(body, integers)
        except DamagedError as error:
            body = self._without_comments(start, self._position)
            if (wrong := (NO_INTEGER if integers else NO_REAL).search(body)) is None:
                raise self.damaged(str(error)) from None
            place = self._line_at(start, body.count(b"\n", 0, wrong.start()))
            kind = "whole number" if integers else "number"
            raise DamagedError(f"{place}: {wrong[0][:20].decode()!r} in {self._keyword} is not a {kind}") from None

    def _miscounted(self, claimed: str, found: str) -> DamagedError:
        word = self._next_word()
        stop = f"{word[0].decode()[:20]!r} on {self._line_at(word.start())}" if word else "the end of the file"
        return self.damaged(f"{self._keyword} claims {claimed}, but has {found} before {stop}")

    def _line_at(self, position: int, lines_later: int = 0) -> str:
        number = 1 + self._text.count(b"\n", 0, position) + lines_later
        return f"line {number}"

    def _line_of_number(self, start: int, index: int) -> str:
        lines = self._without_comments(start, len(self._text)).split(b"\n")
        totals = itertools.accumulate(len(line.split()) for line in lines)
        return self._line_at(start, next(i for i, total in enumerate(totals) if total > index))
