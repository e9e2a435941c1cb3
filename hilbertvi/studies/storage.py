"""The JSON form of a study."""

from __future__ import annotations

from pathlib import Path
from types import NoneType
from typing import Any

from hilbertvi.spaces.files import PathLike
from hilbertvi.storage.documents import checked, dumped, is_of, read_document, reporting_damage
from hilbertvi.studies.level import COLUMNS, Level
from hilbertvi.studies.study import Study

FORMAT = 1

NUMBER = (int, float, NoneType)
STUDY_TYPES = {"problem": (str,), "method": (str,), "geometry": (str,), "error_kind": (str,), "interrupted": (bool,)}
LEVEL_TYPES = {
    **dict.fromkeys(("cells", "dofs"), (int, NoneType)),
    **dict.fromkeys(("iterations", "inner_iterations", "evaluations"), (int,)),
    **dict.fromkeys(("residual", "error", "rate", "size", "solver_error"), NUMBER),
    **dict.fromkeys(("status", "certificate", "message"), (str,)),
    "converged": (bool,),
    "seconds": (int, float),
    "history": (list,),
}


def to_json(study: Study, **extra: Any) -> str:
    document = {"format": FORMAT, **{name: getattr(study, name) for name in STUDY_TYPES}, **extra}
    return dumped({**document, "levels": [level.as_dict() for level in study.levels]})


def load_study(path: PathLike) -> Study:
    """Reads a file written by `Study.to_json`. It holds the table and the histories, but no solutions."""
    document = read_document(Path(path), "study", FORMAT)
    with reporting_damage(path):
        fields = checked(document, {**STUDY_TYPES, "levels": (list,)}, ("problem", "method", "levels"), "the study")
        if not fields["levels"]:
            raise ValueError("it has no levels")
        levels = tuple(level_from(entry, f"level {i}") for i, entry in enumerate(fields["levels"]))
    return Study(**{**fields, "levels": levels})


def level_from(entry: Any, where: str) -> Level:
    fields = checked(entry, LEVEL_TYPES, COLUMNS, where)
    fields["history"] = tuple(fields.get("history", ()))
    if not all(is_of(value, NUMBER) for value in fields["history"]):
        raise ValueError(f"the history of {where} holds something other than numbers")
    if fields["converged"] != (fields["status"] == "converged"):
        raise ValueError(f"'converged' and 'status' disagree in {where}")
    return Level(**fields)
