"""The outcome of a refinement study."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from hilbertvi.spaces.files import PathLike
from hilbertvi.storage.documents import written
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
        from hilbertvi.studies.storage import to_json

        return written(to_json(self), path)

    def to_csv(self, path: PathLike | None = None) -> str:
        from hilbertvi.studies.tables import to_csv

        return written(to_csv(self), path)

    def to_latex(self, path: PathLike | None = None) -> str:
        """A tabular environment that needs no package."""
        from hilbertvi.studies.tables import to_latex

        return written(to_latex(self), path)

    def to_html(self, path: PathLike | None = None) -> str:
        from hilbertvi.studies.tables import to_html

        return written(to_html(self), path)

    def __repr__(self) -> str:
        from hilbertvi.studies.tables import to_text

        return to_text(self)

    def _repr_html_(self) -> str:
        return self.to_html()
