"""Studies over parameters and methods, in one table that can be resumed."""

from __future__ import annotations

import functools
import itertools
import json
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.driver import require_stopping
from hilbertvi.progress import Progress
from hilbertvi.result import ConvergenceWarning
from hilbertvi.solvers.selection import as_method
from hilbertvi.spaces.files import PathLike
from hilbertvi.spaces.optional import optional
from hilbertvi.spaces.validation import require_callable
from hilbertvi.storage import documents
from hilbertvi.studies import tables
from hilbertvi.studies.jobs import Job, finished
from hilbertvi.studies.ledger import Ledger, run_key
from hilbertvi.studies.level import COLUMNS
from hilbertvi.studies.rates import with_rates
from hilbertvi.studies.recording import measured, name_of, require_one_error
from hilbertvi.studies.refinement import require_meshes
from hilbertvi.studies.study import Study
from hilbertvi.studies.sweep_file import Run, SweepFile


@dataclass(frozen=True, repr=False)
class Sweep:
    """One row for each choice of parameters, method and mesh."""

    problem: str
    runs: tuple[Run, ...]

    @property
    def rows(self) -> list[dict[str, Any]]:
        return [{**run.parameters, "method": run.method, **{c: run.level[c] for c in COLUMNS}} for run in self.runs]

    @property
    def studies(self) -> dict[str, Study]:
        """By a label of their parameters and method, as `compare` takes them."""
        label = lambda run: ", ".join([*(f"{key}={value}" for key, value in run.parameters.items()), run.method])
        groups = {name: list(runs) for name, runs in itertools.groupby(self.runs, label)}
        return {
            name: Study(problem=self.problem, method=name, levels=tuple(r.level for r in runs))
            for name, runs in groups.items()
        }

    def to_pandas(self) -> Any:
        return optional("pandas", "pip install pandas").DataFrame(self.rows)

    def to_csv(self, path: PathLike | None = None) -> str:
        return documents.written(tables.csv_text(list(self.rows[0]), [row.values() for row in self.rows]), path)

    def _grid(self) -> list[list[str]]:
        header = [*self.runs[0].parameters, "method", *tables.header("error")]
        return [header, *([*map(str, r.parameters.values()), r.method, *tables.cells_of(r.level)] for r in self.runs)]

    def __repr__(self) -> str:
        return tables.text_table(self.problem, self._grid(), tables.failures([run.level for run in self.runs]))

    def _repr_html_(self) -> str:
        return tables.html_table(self.problem, self._grid(), tables.failures([run.level for run in self.runs]))


def sweep(
    build: Callable[..., Any],
    meshes: Iterable[Any],
    parameters: Mapping[str, Iterable[Any]] | None = None,
    methods: Iterable[Any] | Mapping[str, Any] = (None,),
    *,
    exact: Callable[..., Any] | None = None,
    error: Callable[..., float] | None = None,
    start: Any = None,
    executor: Executor | None = None,
    path: PathLike | None = None,
    tol: float = 1e-8,
    atol: float = 0,
    max_iterations: int = 10_000,
    progress: bool | None = None,
) -> Sweep:
    """Solves ``build(mesh, **choice)`` for every choice of parameters, with every method, on every mesh.

    A run that fails is a row with the status ``"failed"``, and the others go on.

    Parameters
    ----------
    parameters
        Lists of numbers or strings, by name.
    methods
        Methods, their names or None for the default; or a mapping from labels to those.
    exact, error
        ``exact(**choice)`` returns the solution as a function; or ``error(x, **choice)`` returns the error.
    path
        A JSON file that is rewritten after each run. A run that it holds is not repeated, unless it failed or
        something that decides it has changed: the code of `build` or a value that it refers to, the method,
        the start, the mesh, `exact` or `error`. Files that `build` reads are not watched.
    """
    require_callable("build", build)
    require_stopping(tol, atol, max_iterations)
    require_one_error(exact, error)
    meshes, labelled = require_meshes(meshes), _labelled(methods)
    stopping = {"tol": tol, "atol": atol, "max_iterations": max_iterations}
    settings = {"problem": name_of(build), **stopping}
    plan = {
        run_key(choice, label, _name(mesh)): Job(
            functools.partial(build, **choice), mesh, method, start, "hilbert", {**stopping, "progress": False}
        )
        for choice in _choices(parameters or {})
        for label, method in labelled.items()
        for mesh in meshes
    }
    ledger = Ledger(path, settings, plan, (build, start, exact, error))
    done = ledger.reusable()
    todo = [key for key in plan if key not in done]
    try:
        with Progress(progress, name_of(build), len(todo), "run") as bar:
            for count, (i, level) in enumerate(finished([plan[key] for key in todo], executor), 1):
                choice, label, mesh = json.loads(todo[i])
                own = exact and exact(**choice), error and functools.partial(error, **choice)
                done[todo[i]] = Run(choice, label, mesh, measured(level, *own))
                ledger.keep(done)
                bar.show(count)
    except KeyboardInterrupt:
        if not done:
            raise
        warnings.warn("interrupted: the sweep holds only the runs that had finished", ConvergenceWarning, stacklevel=2)
    finally:
        ledger.keep(done)
    return _assembled(name_of(build), [done[key] for key in plan if key in done])


def load_sweep(path: PathLike) -> Sweep:
    """Reads the file that `sweep` keeps."""
    stored = SweepFile.read(path)
    runs = [record.run for record in stored.runs]
    runs.sort(key=lambda run: (run_key(run.parameters, run.method, ""), run.level.cells or 0))
    return _assembled(stored.settings["problem"], runs)


def _assembled(problem: str, runs: list[Run]) -> Sweep:
    groups = itertools.groupby(runs, lambda run: (run.parameters, run.method))
    levels = [level for _, group in groups for level in with_rates([replace(run.level, rate=None) for run in group])]
    return Sweep(problem, tuple(run._replace(level=level) for run, level in zip(runs, levels, strict=True)))


def _name(mesh: Any) -> str:
    return mesh.equality_key[0].hex()[:24] if isinstance(mesh, Mesh) else repr(mesh)


def _choices(parameters: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    lists = {}
    for name, values in parameters.items():
        if name in (*COLUMNS, "method"):
            raise ValueError(f"a parameter cannot be called {name!r}, which is a column of the table; rename it")
        listed = isinstance(values, Iterable) and not isinstance(values, str)
        lists[name] = [v.item() if isinstance(v, np.generic) else v for v in (values if listed else [values])]
        if not lists[name] or not all(isinstance(v, int | float | str | None) for v in lists[name]):
            raise TypeError(f"the values of {name} must be one or more numbers or strings; let build look up the rest")
    return [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]


def _labelled(methods: Any) -> dict[str, Any]:
    if isinstance(methods, Mapping):
        return {str(label): method and as_method(method) for label, method in methods.items()}
    found = [m and as_method(m) for m in (methods if isinstance(methods, list | tuple) else [methods])]
    labelled = {"default" if method is None else repr(method): method for method in found}
    if len(labelled) < len(found) or not found:
        raise ValueError("give one or more methods that print differently, or a mapping from labels to methods")
    return labelled
