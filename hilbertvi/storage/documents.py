"""JSON files that carry a format number and a checksum."""

from __future__ import annotations

import contextlib
import hashlib
import json
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from hilbertvi.spaces.files import PathLike, write_text


def dumped(document: Mapping[str, object], indent: int | None = 1) -> str:
    return json.dumps({**document, "checksum": checksum(document)}, indent=indent, allow_nan=False) + "\n"


def checksum(document: Mapping[str, object]) -> str:
    """A hash of the content and not of the text, so that a change of layout does no harm."""
    plain = json.loads(json.dumps(document), parse_int=float)
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()[:16]


def written(text: str, path: PathLike | None) -> str:
    if path is not None:
        write_text(path, text)
    return text


def read_document(path: Path, kind: str, newest: int) -> dict[str, Any]:
    return parsed(path.expanduser().read_bytes(), path, kind, newest)


def parsed(raw: bytes, path: PathLike, kind: str, newest: int) -> dict[str, Any]:
    """A document without its checksum, which is checked. `path` names it in errors."""
    try:
        document = json.loads(raw)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not complete JSON ({error}). It may be truncated, or not a {kind}.") from None
    require_format(path, document.get("format") if isinstance(document, dict) else None, kind, newest)
    if (stated := document.pop("checksum", None)) is not None and stated != checksum(document):
        raise ValueError(f'{path} is damaged or has been edited. If the edit is meant, remove its "checksum" entry.')
    return document


def require_format(path: PathLike, version: object, kind: str, newest: int) -> None:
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


def checked(
    entry: object, types: Mapping[str, tuple[type, ...]], required: tuple[str, ...], where: str
) -> dict[str, Any]:
    """The fields of a JSON object that `types` names. Raises if one has another type, or is required and missing."""
    if not isinstance(entry, dict):
        raise ValueError(f"{where} is not an object")
    if missing := [name for name in required if name not in entry]:
        raise ValueError(f"{where} lacks {', '.join(missing)}")
    for name in types.keys() & entry.keys():
        if not is_of(entry[name], types[name]):
            raise ValueError(f"{name!r} in {where} cannot be {entry[name]!r:.40}")
    return {name: entry[name] for name in types if name in entry}


def is_of(value: object, types: tuple[type, ...]) -> bool:
    return type(value) in types and (type(value) is not float or math.isfinite(value))
