"""The file in which a sweep keeps its runs."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any, NamedTuple

from hilbertvi.spaces.files import PathLike, write_text
from hilbertvi.storage import documents
from hilbertvi.studies.level import Level
from hilbertvi.studies.storage import level_from

FORMAT = 2  # the newest. Format 1 has no identities.
RUN_FIELDS = {"parameters": (dict,), "method": (str,), "mesh": (str,), "level": (dict,)}

Parameter = int | float | str | None  # what a sweep can vary, since its file must hold the value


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

    def text(self) -> str:
        lists = {"runs": list(map(_entry, self.runs)), "earlier": list(map(_entry, self.earlier))}
        return documents.dumped({"format": FORMAT, "sweep": self.settings, **lists})

    def write(self, path: PathLike) -> None:
        write_text(path, self.text())

    @staticmethod
    def read(path: PathLike) -> SweepFile:
        document = documents.read_document(Path(path), "sweep", FORMAT)
        with documents.reporting_damage(path):
            types = {"sweep": (dict,), "runs": (list,), "earlier": (list,)}
            fields = documents.checked(document, types, ("sweep", "runs"), "the sweep")
            documents.checked(fields["sweep"], {"problem": (str,)}, ("problem",), "the sweep")
            runs, earlier = ([_record(e, i) for i, e in enumerate(fields.get(key, ()))] for key in ("runs", "earlier"))
            return SweepFile(fields["sweep"], runs, earlier)


def _entry(record: Record) -> dict[str, object]:
    run = record.run
    parameters = {
        name: {"float": repr(value)} if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in run.parameters.items()
    }
    return {**run._asdict(), "parameters": parameters, "level": run.level.as_dict(), "identities": record.identities}


def _record(entry: object, i: int) -> Record:
    fields = documents.checked(entry, {**RUN_FIELDS, "identities": (list,)}, tuple(RUN_FIELDS), f"run {i}")
    parameters = {
        name: float(str(value.get("float"))) if isinstance(value, dict) else value
        for name, value in fields["parameters"].items()
    }
    run = Run(parameters, fields["method"], fields["mesh"], level_from(fields["level"], f"run {i}"))
    return Record(run, tuple(map(str, fields.get("identities", ()))))
