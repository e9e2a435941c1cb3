"""A file of JSON lines beside a stored document, which takes additions without rewriting that document."""

from __future__ import annotations

import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hilbertvi.spaces.files import PathLike
from hilbertvi.storage import documents

FORMAT = 2  # the newest. Its entries are runs of a sweep of format 3, and those of format 1 are of format 2.


class Journal:
    """Each line names the checksum of the document that it extends, so it lapses when that is rewritten or deleted."""

    def __init__(self, document: PathLike) -> None:
        self._document = Path(document).expanduser().resolve()
        self._path = self._document.with_name(self._document.name + ".journal")

    def append(self, extends: str, entry: Mapping[str, object]) -> None:
        line = documents.dumped({"format": FORMAT, "extends": extends, **entry}, indent=None)
        if not self._path.exists():
            self._path.touch()
            shutil.copymode(self._document, self._path)
        with self._path.open("ab") as stream:
            stream.write(line.encode())
            stream.flush()
            os.fsync(stream.fileno())

    def entries(self) -> list[dict[str, Any]]:
        """Without a last line that has no end, since its writer was killed or is still at work."""
        try:
            lines = self._path.read_bytes().split(b"\n")[:-1]
        except FileNotFoundError:
            return []
        return [
            documents.parsed(line, f"line {number} of {self._path}", "journal", FORMAT)
            for number, line in enumerate(lines, 1)
        ]

    def remove(self) -> None:
        self._path.unlink(missing_ok=True)
