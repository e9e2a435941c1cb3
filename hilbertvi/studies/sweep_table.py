"""The outcome of a sweep."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from hilbertvi.pictures.traces import plot_profile
from hilbertvi.spaces.files import PathLike
from hilbertvi.spaces.optional import optional
from hilbertvi.storage import documents
from hilbertvi.studies import tables
from hilbertvi.studies.costs import cost_table, performance_ratios
from hilbertvi.studies.level import COLUMNS
from hilbertvi.studies.study import Study
from hilbertvi.studies.sweep_file import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Sweep:
    """One row for each choice of parameters, method and mesh."""

    problem: str
    runs: tuple[Run, ...]

    @property
    def rows(self) -> list[dict[str, Any]]:
        own = lambda level: {**{name: level[name] for name in COLUMNS}, **tables.further_fields(level)}
        return [{**run.parameters, "method": run.method, **own(run.level)} for run in self.runs]

    @property
    def studies(self) -> dict[str, Study]:
        """A study for each choice of parameters and method, by a label of those, as `compare` takes them."""
        label = lambda run: ", ".join([*(f"{key}={value}" for key, value in run.parameters.items()), run.method])
        groups = {name: list(runs) for name, runs in itertools.groupby(self.runs, label)}
        return {
            name: Study(problem=self.problem, method=name, levels=tuple(r.level for r in runs))
            for name, runs in groups.items()
        }

    def to_pandas(self) -> Any:
        return optional("pandas", "pip install pandas").DataFrame(self.rows)

    def to_csv(self, path: PathLike | None = None) -> str:
        return documents.written(tables.csv_of_rows(self.rows), path)

    def table(self, quantity: str = "iterations", *, to: float | None = None) -> str:
        """The table of `to_latex`, as text."""
        return tables.text_table(self.problem, *cost_table(self.runs, quantity, to), last_is_text=False)

    def to_latex(self, path: PathLike | None = None, quantity: str = "iterations", *, to: float | None = None) -> str:
        """A tabular environment with a row for each method and choice of parameters, and a column for each mesh.

        Parameters
        ----------
        quantity
            ``"iterations"``, ``"evaluations"``, ``"projections"`` or ``"seconds"``; or ``"error"``, ``"residual"``,
            or the name of a tracked quantity or of one of `errors`, for its last value.
        to
            Counts until the tracked distance is at most this, and not until the end of the run.
        """
        grid, notes = cost_table(self.runs, quantity, to)
        labels = len(self.runs[0].parameters) + 1
        alignment = "l" * labels + "r" * (len(grid[0]) - labels)
        return documents.written(tables.latex_table(self.problem, grid, notes, alignment), path)

    def performance_profile(
        self, path: PathLike | None = None, cost: str = "evaluations", *, to: float | None = None
    ) -> Figure:
        """Draws, for each method, the fraction of the cases that it solved within each multiple of the least cost.

        `cost` and `to` are as for `to_latex`. Returns the Matplotlib figure, and saves it if given a path.
        """
        return plot_profile(performance_ratios(self.runs, cost, to), cost, path)

    def _grid(self) -> list[list[str]]:
        labels = [[name, *(str(run.parameters[name]) for run in self.runs)] for name in self.runs[0].parameters]
        methods = ["method", *(run.method for run in self.runs)]
        return tables.rows_of([*labels, methods, *tables.columns([run.level for run in self.runs])])

    def __repr__(self) -> str:
        return tables.text_table(self.problem, self._grid(), tables.failures([run.level for run in self.runs]))

    def _repr_html_(self) -> str:
        return tables.html_table(self.problem, self._grid(), tables.failures([run.level for run in self.runs]))
