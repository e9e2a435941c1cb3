"""The file in which a sweep keeps its runs."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from hilbertvi.spaces.files import PathLike, write_text
from hilbertvi.storage import documents
from hilbertvi.studies.journal import Journal
from hilbertvi.studies.labels import stored_tex, tex_among
from hilbertvi.studies.level import Level
from hilbertvi.studies.storage import level_from

FORMAT = 3  # the newest. Format 2 has no TeX labels and does not describe its meshes; format 1 has no identities.
RUN_FIELDS = {"parameters": (dict,), "method": (str,), "mesh": (str,), "level": (dict,)}

Parameter = int | float | str | None  # what a sweep can vary, since its file must hold the value


def run_key(choice: Mapping[str, Parameter], method: str, mesh: str) -> str:
    return json.dumps([choice, method, mesh])


class Run(NamedTuple):
    parameters: dict[str, Parameter]
    method: str
    mesh: str
    level: Level


class Record(NamedTuple):
    """A run, with hashes of what decided it. It has none if that is unknown, as in format 1."""

    run: Run
    identities: tuple[str, ...]


class SweepFile(NamedTuple):
    """What a sweep's file holds.

    `earlier` has the runs that a changed problem, start or method has displaced. They are not part of the table.
    """

    settings: dict[str, Any]
    runs: list[Record]
    earlier: list[Record]

    def _document(self) -> dict[str, object]:
        lists = {"runs": list(map(_entry, self.runs)), "earlier": list(map(_entry, self.earlier))}
        return {"format": FORMAT, "sweep": self.settings, "tex": tex_among(self.settings.values()), **lists}

    def text(self) -> str:
        return documents.dumped(self._document())

    def write(self, path: PathLike) -> str:
        """Replaces the file and its journal. Returns the checksum that `append_run` needs."""
        write_text(path, documents.dumped(document := self._document()))
        Journal(path).remove()
        return documents.checksum(document)

    @staticmethod
    def read(path: PathLike) -> SweepFile:
        entries = Journal(path).entries()  # first, since a sweep that ends meanwhile moves them into the file
        document = documents.read_document(Path(path), "sweep", FORMAT)
        checksum = documents.checksum(document) if entries else None
        with documents.reporting_damage(path):
            types = {"sweep": (dict,), "runs": (list,), "earlier": (list,)}
            fields = documents.checked(document, types, ("sweep", "runs"), "the sweep")
            documents.checked(fields["sweep"], {"problem": (str,)}, ("problem",), "the sweep")
            title = fields["sweep"]["problem"]
            settings = {**fields["sweep"], "problem": stored_tex(document).get(title, title)}
            runs, earlier = ([_record(e, i) for i, e in enumerate(fields.get(key, ()))] for key in ("runs", "earlier"))
            added = [_record(e, i) for i, e in enumerate(entries, len(runs)) if e.get("extends") == checksum]
        keys = {run_key(*record.run[:3]) for record in added}
        displaced = [r for r in runs if run_key(*r.run[:3]) in keys and r.run.level.status != "failed"]
        kept = [r for r in runs if run_key(*r.run[:3]) not in keys]
        return SweepFile(settings, kept + added, earlier + displaced)


def append_run(path: PathLike, checksum: str, record: Record) -> None:
    """Adds a run to the file that has this checksum, at a cost that does not grow with the file."""
    Journal(path).append(checksum, _entry(record))


def _entry(record: Record) -> dict[str, object]:
    run = record.run
    parameters = {
        name: {"float": repr(value)} if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in run.parameters.items()
    }
    tex = tex_among([run.method, *run.parameters.values(), *run.level.errors, *run.level.trace])
    fields = {"parameters": parameters, "level": run.level.as_dict(), "identities": record.identities, "tex": tex}
    return {**run._asdict(), **fields}


def _record(entry: object, i: int) -> Record:
    fields = documents.checked(
        entry, {**RUN_FIELDS, "identities": (list,), "tex": (list,)}, tuple(RUN_FIELDS), f"run {i}"
    )
    parameters: dict[str, Any] = {
        name: float(str(value.get("float"))) if isinstance(value, dict) else value
        for name, value in fields["parameters"].items()
    }
    tex, method = stored_tex(fields), fields["method"]
    parameters |= {name: tex[value] for name, value in parameters.items() if isinstance(value, str) and value in tex}
    run = Run(parameters, tex.get(method, method), fields["mesh"], level_from(fields["level"], f"run {i}", tex))
    return Record(run, tuple(map(str, fields.get("identities", ()))))
