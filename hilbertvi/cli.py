"""The command line."""

from __future__ import annotations

import argparse
import contextlib
import functools
import importlib.machinery
import importlib.util
import inspect
import os
import shutil
import sys
import tempfile
import traceback
import warnings
from collections.abc import Sequence
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from hilbertvi import __version__
from hilbertvi.catalogue import MAIN_PROBLEMS, PROBLEMS
from hilbertvi.catalogue.entry import SPACES, Entry
from hilbertvi.pictures.figure import require_picture_path
from hilbertvi.solvers.selection import METHODS
from hilbertvi.spaces.files import require_writable, write_text
from hilbertvi.spaces.validation import require_choice, require_integer
from hilbertvi.studies import storage
from hilbertvi.studies.adaptive import adaptive_study
from hilbertvi.studies.pool import IsolatedPool
from hilbertvi.studies.recording import GEOMETRIES
from hilbertvi.studies.refinement import refinement_study
from hilbertvi.studies.study import Study

FIRST_ADAPTIVE_CELLS = 8
OUTPUTS = ("json", "csv", "plot")


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 if everything converged, 1 if not, and 2 for bad usage or input."""
    options = _parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a console may lack ∫ or ≤
            stream.reconfigure(errors="backslashreplace")
    os.environ.setdefault("MPLBACKEND", "agg")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            return _list() if options.command == "list" else _run(options)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        print(f"hilbertvi: error: {_explain(error, getattr(options, 'name', None))}", file=sys.stderr)
        return 2


class _Once(argparse.Action):
    """For an option of which a user might expect every use to count."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option: str | None = None) -> None:
        if getattr(namespace, self.dest) not in (None, values):
            parser.error(f"{option} is given twice, and only one can be used. Run the command once for each.")
        setattr(namespace, self.dest, values)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="hilbertvi", description="Variational inequalities in Hilbert space.")
    parser.add_argument("--version", action="version", version=f"hilbertvi {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("list", help="list the problems, their parameters and the methods")
    study = commands.add_parser("study", help="solve a problem on a sequence of meshes")
    solve = commands.add_parser("solve", help="solve a problem once")
    what = "a problem from `hilbertvi list`, or FILE.py:FUNCTION for a function of a mesh"
    study.add_argument("name", nargs="?", metavar="NAME", help=f"{what}; by default {', '.join(MAIN_PROBLEMS)}")
    solve.add_argument("name", metavar="NAME", help=what)
    for command in (study, solve):
        add = command.add_argument
        add(
            "--cells",
            action=_Once,
            type=int,
            nargs="+" if command is study else 1,
            metavar="N",
            help="cells in each direction, or the size of a problem with no mesh",
        )
        add("--degree", type=int, metavar="P", help="polynomial degree")
        add("--grading", type=float, default=1.0, metavar="G", help="nodes at (i/N)^G (default 1)")
        add("--space", choices=SPACES, help="finite elements, or values at Gauss points")
        add("--method", action=_Once, metavar="M", help=f"{', '.join(METHODS)}; by default the fastest that fits")
        add("--tol", type=float, metavar="T", help="relative tolerance (default 1e-8, unless `list` shows another)")
        add("--atol", type=float, default=0.0, metavar="T", help="absolute tolerance (default 0)")
        add("--max-iterations", type=int, default=10_000, metavar="N", help="for each mesh (default 10000)")
        add("--geometry", choices=GEOMETRIES, default="hilbert", help="euclidean: as an array solver would")
        add("--set", nargs="+", action="extend", default=[], metavar="KEY=VALUE", help="change a parameter")
        for kind, thing in zip(OUTPUTS, ("JSON", "CSV", "a picture"), strict=True):
            add(f"--{kind}", action=_Once, metavar="PATH", help=f"write {thing}; - is standard output")
    study.add_argument("--warm-start", action="store_true", help="start each mesh from the solution before")
    study.add_argument("--jobs", type=int, metavar="N", help="solve the meshes in N processes")
    add = study.add_argument
    add("--accuracy", type=float, metavar="E", help="refine adaptively, to this distance from the true solution")
    add("--max-dofs", type=int, metavar="N", help="the most unknowns that --accuracy may use")
    add("--estimate", action="store_true", help="bound or estimate the distance from the true solution on each mesh")
    add("--strong-monotonicity", type=float, metavar="MU", help="declare the modulus of F, for a guaranteed bound")
    solve.set_defaults(estimate=False, warm_start=False)
    solve.set_defaults(**dict.fromkeys(("accuracy", "max_dofs", "strong_monotonicity", "jobs")))
    return parser


def _list() -> int:
    width = max(map(len, PROBLEMS)) + 2
    for entry in PROBLEMS.values():
        print(f"{entry.name:{width}}{entry.summary}")
        settings = [f"{key}={value}" for key, value in entry.parameters.items()]
        if entry.method:
            settings.append(f"--method {entry.method}")
        if entry.tol != 1e-8:
            settings.append(f"--tol {entry.tol:g}")
        if settings:
            print(" " * width + " ".join(settings))
    print(f"\nMethods: {', '.join(METHODS)}")
    return 0


def _run(options: argparse.Namespace) -> int:
    entries = [_entry(name) for name in ([options.name] if options.name else MAIN_PROBLEMS)]
    paths = {kind: path for kind in OUTPUTS if (path := getattr(options, kind)) is not None}
    if len({path if path == "-" else Path(path).resolve() for path in paths.values()}) < len(paths):
        raise ValueError("two outputs have the same path; give each its own")
    if len(entries) > 1 and "-" in paths.values():
        raise ValueError("standard output takes one study; name the problem")
    # Everything that can be refused is refused before any work starts.
    jobs = [(entry, _parameters(entry, options), _paths(paths, entry, len(entries) > 1)) for entry in entries]
    converged = True
    for entry, parameters, targets in jobs:
        try:
            with contextlib.redirect_stdout(sys.stderr) if "-" in paths.values() else contextlib.nullcontext():
                study = _study(entry, parameters, options)
        except Exception as error:
            if hasattr(error, "study"):
                _report(error.study, targets, options.command)
            raise
        _report(study, targets, options.command)
        converged &= study.converged and (study.accuracy is None or study.reached)
        if study.interrupted:
            break
    return 0 if converged else 1


def _entry(name: str) -> Entry:
    file, _, function = name.rpartition(":")
    if not file.lower().endswith(".py"):
        if name.lower().endswith(".py"):
            raise ValueError(f"say which function of the file builds the problem: {name}:FUNCTION")
        require_choice("problem", name, PROBLEMS)
        return PROBLEMS[name]
    return Entry(function, "", _FromFile(file, function))


class _FromFile:
    """A function in a user's file, which a worker process loads for itself."""

    def __init__(self, file: str, function: str) -> None:
        self._place, self.__wrapped__ = (file, function), _load(file, function)

    def __call__(self, *arguments: Any, **parameters: Any) -> Any:
        return self.__wrapped__(*arguments, **parameters)

    def __reduce__(self) -> tuple[Any, ...]:
        return _FromFile, self._place


def _load(file: str, function: str) -> Any:
    if not Path(file).is_file():
        raise FileNotFoundError(f"there is no file {file}")
    loader = importlib.machinery.SourceFileLoader("hilbertvi_user_problem", file)
    module = importlib.util.module_from_spec(importlib.util.spec_from_loader(loader.name, loader))  # type: ignore[arg-type]
    sys.modules[loader.name] = module
    sys.path.insert(0, str(Path(file).resolve().parent))
    with contextlib.redirect_stdout(sys.stderr):
        loader.exec_module(module)
    if not callable(build := getattr(module, function, None)):
        own = [
            key for key, value in vars(module).items() if inspect.isfunction(value) and value.__module__ == loader.name
        ]
        raise ValueError(f"{file} has no function {function!r}; it defines {', '.join(own) or 'none'}")
    return build


def _parameters(entry: Entry, options: argparse.Namespace) -> dict[str, Any]:
    given = {key: value for key in ("degree", "space") if (value := getattr(options, key)) is not None}
    for setting in options.set:
        key, equals, text = setting.partition("=")
        if not equals:
            raise ValueError(f"--set takes KEY=VALUE, not {setting!r}")
        given[key] = _value(text)
    for key in given:
        require_choice(f"parameter of {entry.name},", key, entry.parameters)
    return given


def _value(text: str) -> Any:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False, "none": None}.get(text.lower(), text)


def _paths(paths: dict[str, str], entry: Entry, several: bool) -> dict[str, str]:
    """With several problems, each one's name goes before the extension."""
    if several:
        paths = {kind: f"-{entry.name}".join(os.path.splitext(path)) for kind, path in paths.items()}
    for kind, path in paths.items():
        if path != "-":
            (require_picture_path if kind == "plot" else require_writable)(path)
    return paths


def _study(entry: Entry, parameters: dict[str, Any], options: argparse.Namespace) -> Study:
    build, meshes = functools.partial(entry.build, **parameters), _meshes(entry, options)
    settings = {
        **_errors(entry, parameters, options),
        **{name: getattr(options, name) for name in ("geometry", "atol", "max_iterations", "strong_monotonicity")},
        "method": options.method or entry.method,
        "start": entry.start,
        "name": entry.name,
    }
    if options.accuracy is not None:
        if len(meshes) > 1 or options.jobs is not None:
            raise ValueError("--accuracy makes each mesh from the one before; give --cells one number, and drop --jobs")
        return adaptive_study(
            build, meshes[0], options.accuracy, max_dofs=options.max_dofs, tol=options.tol, **settings
        )
    if options.max_dofs is not None:
        raise ValueError("--max-dofs limits an adaptive study; add --accuracy")
    tol = entry.tol if options.tol is None else options.tol
    run = functools.partial(
        refinement_study, build, meshes, warm_start=options.warm_start, estimate=options.estimate, tol=tol, **settings
    )
    if options.jobs is None:
        return run()
    workers = min(require_integer("--jobs", options.jobs, 1), len(meshes))
    with IsolatedPool(workers, mp_context=get_context("spawn")) as pool:
        return run(executor=pool)


def _meshes(entry: Entry, options: argparse.Namespace) -> list[Any]:
    usual = entry.cells if options.command == "study" else entry.cells[1:2] or entry.cells
    cells = options.cells or (usual if options.accuracy is None else [min(entry.cells[0], FIRST_ADAPTIVE_CELLS)])
    if entry.mesh is not None:
        return [entry.mesh(n, grading=options.grading) for n in cells]
    if options.grading != 1:
        raise ValueError(f"{entry.name} has no mesh to grade; drop --grading")
    if options.accuracy is not None or options.estimate:
        raise ValueError(f"{entry.name} has no mesh, and so no error but the solver's; drop --accuracy and --estimate")
    return list(cells)


def _errors(entry: Entry, parameters: dict[str, Any], options: argparse.Namespace) -> dict[str, Any]:
    if entry.mesh is None:
        return {"error": entry.exact and functools.partial(entry.distance, **parameters)}
    if entry.gradient is not None and (options.accuracy is not None or options.estimate):  # in the norm of the bound
        return {"error": functools.partial(entry.error_in_h1, **parameters)}
    try:
        return {"exact": entry.solution(**parameters)}
    except TypeError:  # `build` names the bad parameter
        return {}


def _report(study: Study, paths: dict[str, str], command: str) -> None:
    single, level = command == "solve", study.levels[0]
    summary = f"{study.problem}, {level.dofs} unknowns\n{level.result}" if single else str(study)
    summary += f"\nError: {level.error:.4e}" if single and level.error is not None else ""
    outputs = [functools.partial(_write_output, study, kind, path, single) for kind, path in paths.items()]
    stream = sys.stderr if "-" in paths.values() else sys.stdout
    failures = []
    for output in (functools.partial(print, summary, end="\n\n", file=stream, flush=True), *outputs):
        try:
            output()
        except Exception as error:  # the other outputs still hold the work
            failures.append(error)
    for failure in failures[1:]:
        print(f"hilbertvi: error: {failure}", file=sys.stderr)
    if failures:
        raise failures[0]


def _write_output(study: Study, kind: str, path: str, single: bool) -> None:
    level = study.levels[0]
    if kind == "plot":
        _write_picture(level.result.plot if single and level.result else study.plot, path)
        return
    text = study.to_csv() if kind == "csv" else storage.to_json(study, **(level.as_dict() if single else {}))
    if path == "-":
        sys.stdout.write(text)
    else:
        write_text(path, text)


def _write_picture(plot: Any, path: str) -> None:
    if path != "-":
        plot(path)
        return
    with tempfile.TemporaryDirectory() as folder:
        plot(picture := Path(folder, "picture.png"))
        with picture.open("rb") as stream:
            shutil.copyfileobj(stream, sys.stdout.buffer)


def _explain(error: Exception, name: str | None) -> str:
    """One line. If it arose in a user's file, it says where."""
    if isinstance(error, MemoryError):
        return "out of memory; use fewer cells or a lower degree"
    text = str(error) if isinstance(error, ValueError | TypeError | OSError) else f"{type(error).__name__}: {error}"
    file = (name or "").rpartition(":")[0]
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    return f"{file}, line {lines[-1]}: {text}" if lines else text
