"""The JSON form of a study."""

from __future__ import annotations

import contextlib
import hashlib
import json
import math
from collections.abc import Iterator
from pathlib import Path
from types import NoneType
from typing import TYPE_CHECKING, Any

from hilbertvi.spaces.files import PathLike, write_text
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
    **dict.fromkeys(("status", "certificate", "message"), (str,)),
    "converged": (bool,),
    "seconds": (int, float),
    "history": (list,),
}


def to_json(study: Study, **extra: Any) -> str:
    document = {"format": FORMAT, **{name: getattr(study, name) for name in STUDY_TYPES}, **extra}
    return dumped({**document, "levels": [level.as_dict() for level in study.levels]})


def dumped(document: dict[str, Any]) -> str:
    return json.dumps({**document, "checksum": _checksum(document)}, indent=1, allow_nan=False) + "\n"


def _checksum(document: dict[str, Any]) -> str:
    """Of the content, so that a change of layout does no harm."""
    plain = json.loads(json.dumps(document), parse_int=float)
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()[:16]


def written(text: str, path: PathLike | None) -> str:
    if path is not None:
        write_text(path, text)
    return text


def read_fields(path: PathLike) -> dict[str, Any]:
    """The arguments of `Study`."""
    document = read_document(Path(path), "study", FORMAT)
    with reporting_damage(path):
        fields = checked(document, {**STUDY_TYPES, "levels": (list,)}, ("problem", "method", "levels"), "the study")
        if not fields["levels"]:
            raise ValueError("it has no levels")
        return {**fields, "levels": tuple(level_from(entry, f"level {i}") for i, entry in enumerate(fields["levels"]))}


def read_document(path: Path, kind: str, newest: int) -> dict[str, Any]:
    raw = path.expanduser().read_bytes()
    try:
        document = json.loads(raw)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not complete JSON ({error}). It may be truncated, or not a {kind}.") from None
    require_format(path, document.get("format") if isinstance(document, dict) else None, kind, newest)
    if (stated := document.pop("checksum", None)) is not None and stated != _checksum(document):
        raise ValueError(f'{path} is damaged or has been edited. If the edit is meant, remove its "checksum" entry.')
    return document


def require_format(path: PathLike, version: Any, kind: str, newest: int) -> None:
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} is not a {kind} that hilbertvi wrote: it has no valid format number")
    if version > newest:
        raise ValueError(
            f"{path} has format {version}, newer than the {newest} that this release reads. Upgrade hilbertvi."
        )


@contextlib.contextmanager
def reporting_damage(path: PathLike) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}. Restore the file, or make it again.") from None


def level_from(entry: Any, where: str) -> Level:
    fields = checked(entry, LEVEL_TYPES, COLUMNS, where)
    fields["history"] = tuple(fields.get("history", ()))
    if not all(_is(value, NUMBER) for value in fields["history"]):
        raise ValueError(f"the history of {where} holds something other than numbers")
    if fields["converged"] != (fields["status"] == "converged"):
        raise ValueError(f"'converged' and 'status' disagree in {where}")
    return Level(**fields)


def checked(entry: Any, types: dict[str, Any], required: tuple[str, ...], where: str) -> dict[str, Any]:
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
