"""The JSON form of a study, which `load_study` reads back."""

from __future__ import annotations

from types import NoneType

from hilbertvi.storage.documents import dumped
from hilbertvi.studies.view import StudyView

FORMAT = 2  # the newest. Format 1 has no estimates, traces or named errors.

NUMBER = (int, float, NoneType)
STUDY_TYPES = {
    "problem": (str,),
    "method": (str,),
    "geometry": (str,),
    "error_kind": (str,),
    "interrupted": (bool,),
    "accuracy": NUMBER,
}


def to_json(study: StudyView, **extra: object) -> str:
    # A file gets the oldest format that holds all of it, so that an earlier release can open it too.
    is_plain = study.accuracy is None and not any(v.estimate is not None or v.trace or v.errors for v in study.levels)
    document = {"format": 1 if is_plain else FORMAT, **_fields_of(study), **extra}
    if (uniform := vars(study).get("uniform")) is not None:  # only if it has been run
        document["uniform"] = _fields_of(uniform)
    return dumped(document)


def _fields_of(study: StudyView) -> dict[str, object]:
    fields = {name: getattr(study, name) for name in STUDY_TYPES}
    return {**fields, "reached": study.reached, "levels": [level.as_dict() for level in study.levels]}
