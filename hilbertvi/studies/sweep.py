"""Studies over parameters and methods, in one table that can be resumed."""

from __future__ import annotations

import functools
import itertools
import json
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.driver import require_stopping
from hilbertvi.progress import Progress
from hilbertvi.result import ConvergenceWarning
from hilbertvi.solvers.selection import as_method
from hilbertvi.spaces.files import PathLike, require_writable, write_text
from hilbertvi.spaces.optional import optional
from hilbertvi.spaces.validation import require_callable
from hilbertvi.storage import documents
from hilbertvi.studies import tables
from hilbertvi.studies.jobs import Job, finished
from hilbertvi.studies.level import COLUMNS, Level
from hilbertvi.studies.rates import with_rates
from hilbertvi.studies.refinement import measured, name_of, require_meshes
from hilbertvi.studies.storage import level_from
from hilbertvi.studies.study import Study

FORMAT = 1


class Run(NamedTuple):
    parameters: dict[str, Any]
    method: str
    mesh: str
    level: Level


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
        A JSON file that is rewritten after each run. Runs that it holds already are not repeated, unless
        they failed. It cannot tell if the code of `build` has changed.
    """
    require_callable("build", build)
    require_stopping(tol, atol, max_iterations)
    meshes, labelled = require_meshes(meshes, exact, error), _labelled(methods)
    stopping = {"tol": tol, "atol": atol, "max_iterations": max_iterations}
    settings = {"problem": name_of(build), **stopping}
    plan = {
        _key(choice, label, _name(mesh)): Job(
            functools.partial(build, **choice), mesh, method, start, "hilbert", {**stopping, "progress": False}
        )
        for choice in _choices(parameters or {})
        for label, method in labelled.items()
        for mesh in meshes
    }
    done = _resumed(path, settings)
    todo = [key for key in plan if key not in done or done[key].level.status == "failed"]
    try:
        with Progress(progress, settings["problem"], len(todo), "run") as bar:  # type: ignore[arg-type]
            for count, (i, level) in enumerate(finished([plan[key] for key in todo], executor), 1):
                choice, label, mesh = json.loads(todo[i])
                own = exact and exact(**choice), error and functools.partial(error, **choice)
                done[todo[i]] = Run(choice, label, mesh, measured(level, *own))
                if path is not None:
                    runs = [{**run._asdict(), "level": run.level.as_dict()} for run in done.values()]
                    write_text(path, documents.dumped({"format": FORMAT, "sweep": settings, "runs": runs}))
                bar.show(count)
    except KeyboardInterrupt:
        if not done.keys() & plan.keys():
            raise
        warnings.warn("interrupted: the sweep holds only the runs that had finished", ConvergenceWarning, stacklevel=2)
    return _assembled(name_of(build), [done[key] for key in plan if key in done])


def load_sweep(path: PathLike) -> Sweep:
    """Reads the file that `sweep` keeps."""
    settings, runs = _read(path)
    return _assembled(
        settings["problem"], sorted(runs, key=lambda r: (_key(r.parameters, r.method, ""), r.level.cells or 0))
    )


def _assembled(problem: str, runs: list[Run]) -> Sweep:
    groups = itertools.groupby(runs, lambda run: (run.parameters, run.method))
    levels = [level for _, group in groups for level in with_rates([replace(run.level, rate=None) for run in group])]
    return Sweep(problem, tuple(run._replace(level=level) for run, level in zip(runs, levels, strict=True)))


def _key(choice: dict[str, Any], method: str, mesh: str) -> str:
    return json.dumps([choice, method, mesh], allow_nan=False)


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


def _resumed(path: PathLike | None, settings: dict[str, Any]) -> dict[str, Run]:
    if path is None or not require_writable(path).exists():
        return {}
    stored, runs = _read(path)
    if stored != settings:
        raise ValueError(f"{path} holds a sweep with other settings, {stored}. Give another path, or delete it.")
    return {_key(*run[:3]): run for run in runs}


def _read(path: PathLike) -> tuple[dict[str, Any], list[Run]]:
    document = documents.read_document(Path(path), "sweep", FORMAT)
    with documents.reporting_damage(path):
        fields = documents.checked(document, {"sweep": (dict,), "runs": (list,)}, ("sweep", "runs"), "the sweep")
        documents.checked(fields["sweep"], {"problem": (str,)}, ("problem",), "the sweep")
        types = {"parameters": (dict,), "method": (str,), "mesh": (str,), "level": (dict,)}
        runs = [documents.checked(run, types, tuple(types), f"run {i}") for i, run in enumerate(fields["runs"])]
        return fields["sweep"], [
            Run(**{**run, "level": level_from(run["level"], f"run {i}")}) for i, run in enumerate(runs)
        ]
