"""The JSON form of a study."""

from __future__ import annotations

import json
import math
from pathlib import Path
from types import NoneType
from typing import TYPE_CHECKING, Any

from hilbertvi.spaces.files import PathLike
from hilbertvi.studies.level import COLUMNS, Level

if TYPE_CHECKING:
    from hilbertvi.studies.study import Study

FORMAT = 1

NUMBER = (int, float, NoneType)
STUDY_TYPES = {"problem": (str,), "method": (str,), "geometry": (str,), "error_kind": (str,), "interrupted": (bool,)}
LEVEL_TYPES = {
    **dict.fromkeys(("cells", "dofs"), (int, NoneType)),
    **dict.fromkeys(("iterations", "inner_iterations", "evaluations"), (int,)),
    **dict.fromkeys(("residual", "error", "rate", "size", "solver_error"), NUMBER),
    **dict.fromkeys(("status", "certificate"), (str,)),
    "converged": (bool,),
    "seconds": (int, float),
    "history": (list,),
}


def to_json(study: Study, **extra: Any) -> str:
    document = {"format": FORMAT, **{name: getattr(study, name) for name in STUDY_TYPES}, **extra}
    return (
        json.dumps({**document, "levels": [level.as_dict() for level in study.levels]}, indent=1, allow_nan=False)
        + "\n"
    )


def read_fields(path: PathLike) -> dict[str, Any]:
    """The arguments of `Study`."""
    raw = Path(path).expanduser().read_bytes()
    try:
        document = json.loads(raw)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{path} is not complete JSON ({error}). It may be truncated; load_study reads what Study.to_json writes."
        ) from None
    version = document.get("format") if isinstance(document, dict) else None
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} is not a study: it has no valid format number. Write one with Study.to_json.")
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, newer than the {FORMAT} that this release reads. Upgrade hilbertvi."
        )
    try:
        fields = _checked(document, {**STUDY_TYPES, "levels": (list,)}, ("problem", "method", "levels"), "the study")
        if not fields["levels"]:
            raise ValueError("it has no levels")
        return {**fields, "levels": tuple(_level(entry, f"level {i}") for i, entry in enumerate(fields["levels"]))}
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}. Restore the file, or run the study again.") from None


def _level(entry: Any, where: str) -> Level:
    fields = _checked(entry, LEVEL_TYPES, COLUMNS, where)
    fields["history"] = tuple(fields.get("history", ()))
    if not all(_is(value, NUMBER) for value in fields["history"]):
        raise ValueError(f"the history of {where} holds something other than numbers")
    if fields["converged"] != (fields["status"] == "converged"):
        raise ValueError(f"'converged' and 'status' disagree in {where}")
    return Level(**fields)


def _checked(entry: Any, types: dict[str, Any], required: tuple[str, ...], where: str) -> dict[str, Any]:
    if not isinstance(entry, dict):
        raise ValueError(f"{where} is not an object")
    if missing := [name for name in required if name not in entry]:
        raise ValueError(f"{where} lacks {', '.join(missing)}")
    for name in types.keys() & entry.keys():
        if not _is(entry[name], types[name]):
            raise ValueError(f"{name!r} in {where} cannot be {entry[name]!r:.40}")
    return {name: entry[name] for name in types if name in entry}


def _is(value: Any, types: tuple[type, ...]) -> bool:
    return type(value) in types and (type(value) is not float or math.isfinite(value))
