"""The syntax of an Abaqus input file: keyword lines, their data lines, comments and included files."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hilbertvi.discretizations.files.parsing import END_OF_LINE, numbers_in, text_of
from hilbertvi.discretizations.files.stored import DamagedError, UnusableError
from hilbertvi.spaces.validation import Array

MAX_INCLUDES = 10_000  # in all, since files that include one another twice over could name billions
MAX_DEPTH = 100  # of includes, where Abaqus allows five
FIELD = re.compile(r'(?:"[^"\n]*"|[^,\n])+')
MORE_PARAMETERS = re.compile(r"[ \t]*(?:[A-Za-z][^,=\n]*=|(?:generate|internal|unsorted)[ \t]*(?:,|$))", re.I | re.M)
EMPTY_FIELD = re.compile(r",[ \t]*(?=,[ \t,]*[-+.\d])")


class Text(NamedTuple):
    """Whole lines, the first of which has this number in its file."""

    file: Path
    line: int
    text: str

    def place(self, later: int = 0) -> str:
        return f"line {self.line + later} of {self.file.name}"


class Rows(NamedTuple):
    """The numbers of the data lines that are not blank. Row i is data line `lines[i]`, and begins at `starts[i]`."""

    values: Array
    starts: Array
    lengths: Array
    lines: Array


@dataclass(eq=False)
class Card:
    """A keyword and the names of its parameters are in capitals, without blanks."""

    keyword: str
    parameters: dict[str, str]
    heading: Text
    data: list[Text] = field(default_factory=list)

    def fault(self, cause: str, data_line: int | None = None) -> UnusableError:
        if data_line is not None:
            for part in self.data:
                if data_line < (count := part.text.count("\n")):
                    return UnusableError(f"{part.place(data_line)}: {cause}")
                data_line -= count
        return UnusableError(f"{self.heading.place()}: {cause}")

    def required(self, parameter: str) -> str:
        if not self.parameters.get(parameter):
            raise self.fault(f"*{self.keyword} lacks {parameter}=. Add it.")
        return self.parameters[parameter]

    @property
    def text(self) -> str:
        return "".join(part.text for part in self.data)

    def fields(self) -> Iterator[tuple[int, list[str]]]:
        """The data lines that are not blank, with their indices."""
        for i, line in enumerate(self.text.split("\n")):
            if found := [unquoted(word) for word in FIELD.findall(line) if word.strip()]:
                yield i, found

    def rows(self, integers: bool = False) -> Rows:
        """An empty field between two others is zero."""
        text = EMPTY_FIELD.sub(",0", self.text).encode().translate(bytes.maketrans(b",dD", b" eE"))
        try:
            values = numbers_in(text.replace(b"\n", b" %d " % END_OF_LINE), integers)
        except DamagedError:
            raise self._malformed(text, integers) from None
        ends = np.flatnonzero(values == END_OF_LINE)
        lengths = np.diff(ends, prepend=-1) - 1
        lines = np.flatnonzero(lengths)
        lengths = lengths[lines]
        return Rows(np.delete(values, ends), np.cumsum(lengths) - lengths, lengths, lines)

    def _malformed(self, text: bytes, integers: bool) -> UnusableError:
        for i, (line, written) in enumerate(zip(text.split(b"\n"), self.text.split("\n"), strict=True)):
            try:
                numbers_in(line, integers)
            except DamagedError:
                kind = "whole numbers" if integers else "numbers"
                return self.fault(f"*{self.keyword} needs {kind} between commas, not {written.strip()[:60]!r}.", i)
        return self.fault(f"the data of *{self.keyword} are not numbers.")


def unquoted(word: str) -> str:
    return word.strip().strip('"')


def cards_of(file: Path) -> list[Card]:
    deck = _Deck(file)
    deck.read(file, ())
    return deck.cards


class _Deck:
    """An included file goes on where the last line left off, so it may hold data lines alone."""

    def __init__(self, main: Path) -> None:
        self.cards: list[Card] = []
        self._folder, self._includes = main.parent, 0

    def read(self, file: Path, includers: tuple[Path, ...]) -> None:
        for part, is_keyword in _parts(file):
            if not is_keyword:
                if self.cards:
                    self.cards[-1].data.append(part)
                continue
            card = _card(part)
            if card.keyword != "INCLUDE":
                self.cards.append(card)
            if card.keyword == "INCLUDE" or (card.keyword in ("NODE", "ELEMENT") and "INPUT" in card.parameters):
                chain = (*includers, file.resolve())
                self.read(self._included(card, chain), chain)

    def _included(self, card: Card, chain: tuple[Path, ...]) -> Path:
        """Abaqus looks beside the main file. Others also look beside the file that names it."""
        name = card.required("INPUT")
        places = [folder / name.replace("\\", "/") for folder in (self._folder, card.heading.file.parent)]
        if (file := next((place for place in places if place.is_file()), None)) is None:
            raise card.fault(f"the included file {name!r} is missing. Put it in {self._folder}, or mend its name.")
        if file.resolve() in chain:
            raise card.fault(f"{name!r} includes itself. Remove that line.")
        self._includes += 1
        if self._includes > MAX_INCLUDES or len(chain) > MAX_DEPTH:
            raise card.fault(f"at most {MAX_INCLUDES:,} files may be included, {MAX_DEPTH} deep. Write a flat file.")
        return file


def _parts(file: Path) -> Iterator[tuple[Text, bool]]:
    """Runs of data lines, and keyword lines with their continuations. Comments are left out."""
    text, done, line, search_from = text_of(file.read_bytes()) + "\n", 0, 1, 0
    while (star := text.find("*", search_from)) >= 0:
        start, end = text.rfind("\n", 0, star) + 1, text.index("\n", star) + 1
        search_from = end
        if text[start:star].strip():  # as in a title
            continue
        if start > done:
            yield Text(file, line, text[done:start]), False
            line += text.count("\n", done, start)
        if text[star + 1] != "*":
            while text[star:end].rstrip().endswith(",") and MORE_PARAMETERS.match(text, end):
                end = text.index("\n", end) + 1
            yield Text(file, line, text[star + 1 : end]), True
        line, done, search_from = line + text.count("\n", start, end), end, end
    yield Text(file, line, text[done:]), False


def _card(heading: Text) -> Card:
    keyword, *parameters = FIELD.findall(heading.text) or [""]
    pairs = (parameter.partition("=") for parameter in parameters)
    return Card(_plain(keyword), {_plain(name): unquoted(value) for name, _, value in pairs}, heading)


def _plain(word: str) -> str:
    return "".join(word.split()).upper()
