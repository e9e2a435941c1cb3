"""Studies over parameters and methods, in one table that can be resumed."""

from __future__ import annotations

import functools
import itertools
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any, TypeAlias, TypeVar

import numpy as np

from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.estimates.built import M
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.progress import Progress
from hilbertvi.result import ConvergenceWarning
from hilbertvi.solvers.method import Method
from hilbertvi.solvers.selection import as_method
from hilbertvi.spaces.files import PathLike
from hilbertvi.spaces.space import V
from hilbertvi.spaces.validation import require_callable, require_choice
from hilbertvi.studies.distance import StudyTrack
from hilbertvi.studies.jobs import Job, finished, run_options
from hilbertvi.studies.labels import joined
from hilbertvi.studies.ledger import Ledger
from hilbertvi.studies.level import COLUMNS
from hilbertvi.studies.measures import Measures
from hilbertvi.studies.rates import with_rates
from hilbertvi.studies.recording import GEOMETRIES, name_of
from hilbertvi.studies.refinement import require_meshes
from hilbertvi.studies.sizes import sized
from hilbertvi.studies.sweep_file import Parameter, Run, SweepFile, run_key
from hilbertvi.studies.sweep_table import Sweep

T = TypeVar("T")
ByProblem: TypeAlias = T | Mapping[str, T]  # one for all problems, or one for each by its name
Values = Iterable[Parameter | np.generic] | Parameter | np.generic  # those of one parameter, or its only one
MethodChoice = Method | str | None  # a method, its name, or None for the default


def sweep(
    build: ByProblem[Callable[..., VariationalInequality[V]]],
    meshes: Iterable[object],
    parameters: Mapping[str, Values] | None = None,
    methods: MethodChoice | Iterable[MethodChoice] | Mapping[str, MethodChoice] = (None,),
    *,
    exact: ByProblem[Callable[..., object] | None] = None,
    error: ByProblem[Callable[..., float] | None] = None,
    errors: Mapping[str, Callable[..., float]] | None = None,
    start: object = None,
    starts: Mapping[str, object] | None = None,
    geometries: Iterable[str] = ("hilbert",),
    executor: Executor | None = None,
    path: PathLike | None = None,
    tol: float = 1e-8,
    atol: float = 0,
    max_iterations: int = 10_000,
    progress: bool | None = None,
    track: StudyTrack[V] = None,
    stop: Callable[[int, V], object] | None = None,
    iterations: int | None = None,
    max_seconds: float | None = None,
    step_tol: float | None = None,
    name: str | None = None,
) -> Sweep:
    """Solves ``build(mesh, **choice)`` for every choice of parameters, with every method, on every mesh.

    A run that fails is a row with the status ``"failed"``, and the others go on.

    Parameters
    ----------
    build
        One function, or several by name, which gives the table a column ``problem``. `exact` and `error` may
        then be given by the same names.
    parameters
        Lists of numbers or strings, by name.
    methods
        Methods, their names or None for the default; or a mapping from labels to those. Here and elsewhere, a label
        may be a `TeX`.
    exact, error
        ``exact(**choice)`` returns the solution as a function; or ``error(x, **choice)`` returns the error.
    errors
        Several of the latter, by name.
    starts, geometries
        Starts by name, in place of one `start`, and the geometries of `refinement_study`. Each gives a column.
    track, stop, step_tol, iterations, max_seconds
        As for `refinement_study`.
    path
        A JSON file that keeps each run as it ends. A run that it holds is not repeated, unless it failed or
        something that decides it has changed: the code of `build`, the problem that it returns, the method,
        the start, the mesh, `exact` or `error`. So `build` is called again for the runs that are kept.
    """
    builds = dict(build) if isinstance(build, Mapping) else {"": build}
    for own in builds.values():
        require_callable("build", own)
    limits = {"stop": stop, "iterations": iterations, "max_seconds": max_seconds, "step_tol": step_tol}
    options = run_options(tol, atol, max_iterations, track, **limits)
    meshes, labelled = require_meshes(meshes), _labelled(methods)
    measures = {key: Measures(_own(exact, key), _own(error, key), errors) for key in builds}
    title = (joined(builds, ", ") if isinstance(build, Mapping) else name_of(build)) if name is None else str(name)
    plan, measured_by, names = {}, {}, {}
    for labels, choice in itertools.product(_cases(build, start, starts, geometries), _choices(parameters or {})):
        if clash := sorted(set(labels) & set(choice)):
            raise ValueError(f"a parameter cannot be called {clash[0]!r}, which is a column of this table; rename it")
        own = functools.partial(builds[labels.get("problem", "")], **choice)
        first, geometry = starts[labels["start"]] if starts else start, labels.get("geometry", "hilbert")
        for (label, method), (mesh_name, mesh) in itertools.product(labelled.items(), _by_name(meshes).items()):
            key = run_key(labels | choice, label, mesh_name)
            plan[key] = Job(own, mesh, method, first, geometry, {**options, "progress": False}, path is not None)
            measured_by[key] = measures[labels.get("problem", "")], choice
            names[key] = labels | choice, label, mesh_name
    settings = {"problem": title, "tol": tol, "atol": atol, "max_iterations": max_iterations}
    ledger = Ledger(path, settings, plan, (build, start, exact, error, errors, starts, options))
    done = {key: Run(*names[key], run.level) for key, run in ledger.reusable().items()}
    todo = [key for key in plan if key not in done]
    try:
        with Progress(progress, title, len(todo), "run") as bar:
            for count, (i, level) in enumerate(finished([plan[key] for key in todo], executor), 1):
                measure, choice = measured_by[todo[i]]
                done[todo[i]] = Run(*names[todo[i]], measure.for_parameters(choice).of(level))
                ledger.add(todo[i], done)
                bar.show(count)
    except KeyboardInterrupt:
        if not done:
            raise
        warnings.warn("interrupted: the sweep holds only the runs that had finished", ConvergenceWarning, stacklevel=2)
    finally:
        ledger.keep(done)
    return _assembled(title, [done[key] for key in plan if key in done])


def load_sweep(path: PathLike) -> Sweep:
    """Reads the file that `sweep` keeps, with the journal of a sweep that is running or was killed."""
    stored = SweepFile.read(path)
    runs = [record.run for record in stored.runs]
    runs.sort(key=lambda run: (run_key(run.parameters, run.method, ""), run.level.cells or 0, run.level.dofs or 0))
    return _assembled(stored.settings["problem"], runs)


def _assembled(problem: str, runs: list[Run]) -> Sweep:
    groups = itertools.groupby(runs, lambda run: (run.parameters, run.method))
    levels = [level for _, group in groups for level in with_rates(sized([run.level for run in group]))]
    return Sweep(problem, tuple(run._replace(level=level) for run, level in zip(runs, levels, strict=True)))


def _own(given: ByProblem[T], problem: str) -> T | None:
    return given.get(problem) if isinstance(given, Mapping) else given


def _cases(
    build: object, start: object, starts: Mapping[str, object] | None, geometries: Iterable[str]
) -> list[dict[str, Any]]:
    """The labels of the problem, the start and the geometry, as far as those vary."""
    if starts is not None and (start is not None or not isinstance(starts, Mapping) or not starts):
        raise ValueError('give either one start, or starts by name, as in starts={"zero": 0, "ramp": lambda t: t}')
    geometries = [geometries] if isinstance(geometries, str) else list(geometries)
    for geometry in geometries:
        require_choice("geometry", geometry, GEOMETRIES)
    lists = {"problem": list(build)} if isinstance(build, Mapping) else {}
    lists |= {"start": list(starts)} if starts else {}
    return _choices(lists | ({} if geometries == ["hilbert"] else {"geometry": geometries}))


def _by_name(meshes: list[M]) -> dict[str, M]:
    """The meshes by their fingerprints. Those that differ only in regions share one, so later ones are numbered."""
    found: dict[str, M] = {}
    for mesh in meshes:
        name = mesh.equality_key[0].hex()[:24] if isinstance(mesh, Mesh) else repr(mesh)
        if name in found and isinstance(mesh, Mesh) and found[name] is not mesh:
            name = f"{name}-{len(found)}"
        found[name] = mesh
    return found


def _choices(parameters: Mapping[str, Any]) -> list[dict[str, Any]]:
    lists = {}
    for name, values in parameters.items():
        if name in (*COLUMNS, "method"):
            raise ValueError(f"a parameter cannot be called {name!r}, which is a column of the table; rename it")
        listed = isinstance(values, Iterable) and not isinstance(values, str)
        lists[name] = [v.item() if isinstance(v, np.generic) else v for v in (values if listed else [values])]
        if not lists[name] or not all(isinstance(v, int | float | str | None) for v in lists[name]):
            raise TypeError(f"the values of {name} must be one or more numbers or strings; let build look up the rest")
    return [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]


def _labelled(methods: Any) -> dict[str, Method | None]:
    if isinstance(methods, Mapping):
        return {str(label): method and as_method(method) for label, method in methods.items()}
    found = [m and as_method(m) for m in (methods if isinstance(methods, list | tuple) else [methods])]
    labelled = {"default" if method is None else repr(method): method for method in found}
    if len(labelled) < len(found) or not found:
        raise ValueError(
            f"give one or more methods that print differently, not {found}. A method that is a dataclass prints its "
            'parameters; or label them yourself, as in methods={"slow": a, "fast": b}.'
        )
    return labelled
