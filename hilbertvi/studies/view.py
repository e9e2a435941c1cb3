"""What tables, pictures and files read of a study."""

from __future__ import annotations

from typing import Protocol

from hilbertvi.studies.level import Level


class StudyView(Protocol):
    """The data of a `Study`, which documents them. Modules that a `Study` calls take this, and need not import it."""

    @property
    def problem(self) -> str: ...

    @property
    def method(self) -> str: ...

    @property
    def levels(self) -> tuple[Level, ...]: ...

    @property
    def geometry(self) -> str: ...

    @property
    def error_kind(self) -> str: ...

    @property
    def interrupted(self) -> bool: ...

    @property
    def accuracy(self) -> float | None: ...

    @property
    def reached(self) -> bool: ...
