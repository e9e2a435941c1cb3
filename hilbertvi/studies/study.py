"""The outcome of a refinement study."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from hilbertvi.spaces.files import PathLike
from hilbertvi.studies import storage, tables
from hilbertvi.studies.level import Level


@dataclass(frozen=True, kw_only=True, repr=False)
class Study:
    """A table with one of `levels` for each mesh. It prints as text, and as HTML in a notebook.

    Attributes
    ----------
    error_kind
        ``"exact"`` (against a known solution), ``"custom"``, or ``"estimated"`` from successive meshes.
    interrupted
        Whether meshes were left unsolved.
    """

    problem: str
    method: str
    levels: tuple[Level, ...]
    geometry: str = "hilbert"
    error_kind: str = "exact"
    interrupted: bool = False
    exact: Any = field(default=None, compare=False)

    @property
    def converged(self) -> bool:
        return not self.interrupted and all(level.converged for level in self.levels)

    def plot(self, path: PathLike | None = None) -> Any:
        """Draws solutions, errors, counts and residual histories. Returns the figure, and saves it if asked."""
        from hilbertvi.pictures.studies import plot_study

        return plot_study(self, path)

    def to_json(self, path: PathLike | None = None) -> str:
        """Everything but the solutions, in the form that `load_study` reads."""
        return storage.written(storage.to_json(self), path)

    def to_csv(self, path: PathLike | None = None) -> str:
        return storage.written(tables.to_csv(self), path)

    def to_latex(self, path: PathLike | None = None) -> str:
        """A tabular environment that needs no package."""
        return storage.written(tables.to_latex(self), path)

    def to_html(self, path: PathLike | None = None) -> str:
        return storage.written(tables.to_html(self), path)

    def __repr__(self) -> str:
        return tables.to_text(self)

    def _repr_html_(self) -> str:
        return self.to_html()


def load_study(path: PathLike) -> Study:
    """Reads a file written by `Study.to_json`. It holds the table and the histories, but no solutions."""
    return Study(**storage.read_fields(path))
