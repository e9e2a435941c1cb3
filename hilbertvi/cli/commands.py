"""The commands `study`, `solve` and `compare`. Each returns its exit code."""

from __future__ import annotations

import argparse
import contextlib
import functools
from typing import Any

from hilbertvi.catalogue import MAIN_PROBLEMS
from hilbertvi.catalogue.entry import Entry
from hilbertvi.cli.methods import method_from
from hilbertvi.cli.outputs import keeping_stdout_clean, paths_for, picture_writer, report, text_writer
from hilbertvi.cli.problems import entry_for, errors_for, meshes_for, parameters_for, start_for
from hilbertvi.discretizations.meshes.mesh import require_mesh
from hilbertvi.pictures.studies import compare
from hilbertvi.solvers.method import Method
from hilbertvi.spaces.validation import require_integer, require_positive
from hilbertvi.studies import json_form
from hilbertvi.studies.adaptive import adaptive_study
from hilbertvi.studies.pool import IsolatedPool
from hilbertvi.studies.refinement import refinement_study
from hilbertvi.studies.study import Study
from hilbertvi.studies.sweep import sweep
from hilbertvi.studies.sweep_file import Parameter, Record, SweepFile
from hilbertvi.studies.sweep_table import Sweep


def run_studies(options: argparse.Namespace) -> int:
    entries = [entry_for(name) for name in ([options.name] if options.name else MAIN_PROBLEMS)]
    # Everything that can be refused is refused before any work starts.
    jobs = [(e, parameters_for(e, options), paths_for(options, e.name if len(entries) > 1 else None)) for e in entries]
    succeeded = True
    for entry, parameters, paths in jobs:
        try:
            with keeping_stdout_clean(paths):
                study = _study(entry, parameters, options)
        except Exception as error:
            if hasattr(error, "study"):
                _report_study(error.study, paths, options.command == "solve")
            raise
        _report_study(study, paths, options.command == "solve")
        succeeded &= not study.interrupted and all(level.ended_well for level in study.levels)
        succeeded &= study.accuracy is None or study.reached
        if study.interrupted:
            break
    return 0 if succeeded else 1


def _study(entry: Entry, parameters: dict[str, Parameter], options: argparse.Namespace) -> Study:
    build, meshes = functools.partial(entry.build, **parameters), meshes_for(entry, options)
    settings = {
        **errors_for(entry, parameters, options),
        **_settings(entry, options),
        **{name: getattr(options, name) for name in ("geometry", "track", "strong_monotonicity")},
        "method": entry.method if options.method is None else method_from(options.method),
    }
    if options.accuracy is not None:
        if len(meshes) > 1 or options.jobs is not None:
            raise ValueError("--accuracy makes each mesh from the one before; give --cells one number, and drop --jobs")
        settings.update(max_dofs=options.max_dofs, tol=options.tol)
        return adaptive_study(build, require_mesh(meshes[0]), options.accuracy, **settings)
    if options.max_dofs is not None:
        raise ValueError("--max-dofs limits an adaptive study; add --accuracy")
    with _pool(options, len(meshes), [options.method or ""]) as pool:
        settings.update(warm_start=options.warm_start, estimate=options.estimate, executor=pool)
        return refinement_study(build, meshes, **settings)


def _settings(entry: Entry, options: argparse.Namespace) -> dict[str, Any]:
    own = {name: getattr(options, name) for name in ("atol", "max_iterations", "iterations", "max_seconds")}
    tol = entry.tol if options.tol is None else options.tol
    return {**own, "tol": tol, "start": start_for(entry, options), "name": entry.name}


def _pool(
    options: argparse.Namespace, runs: int, methods: list[str]
) -> contextlib.AbstractContextManager[IsolatedPool | None]:
    if options.jobs is None:
        return contextlib.nullcontext()
    workers = min(require_integer("--jobs", options.jobs, 1), runs)
    # A worker must have loaded a user's class before it can be sent one.
    return IsolatedPool(workers, prepare=functools.partial(_load_methods, methods))


def _load_methods(methods: list[str]) -> None:
    for text in filter(None, methods):
        method_from(text)


def _report_study(study: Study, paths: dict[str, str], single: bool) -> None:
    level = study.levels[0]
    summary = f"{study.problem}, {level.dofs} unknowns\n{level.result}" if single else str(study)
    summary += f"\nError: {level.error:.4e}" if single and level.error is not None else ""
    writers = {
        "json": text_writer(lambda: json_form.to_json(study, **(level.as_dict() if single else {}))),
        "csv": text_writer(study.to_csv),
        "latex": text_writer(study.to_latex),
        "plot": picture_writer(level.result.plot if single and level.result else study.plot),
    }
    report(summary, writers, paths)


def run_comparison(options: argparse.Namespace) -> int:
    entry, paths = entry_for(options.name), paths_for(options, None)
    parameters, cost, to = parameters_for(entry, options), options.cost, options.to
    if to is not None:
        require_positive("--to", to)
    with keeping_stdout_clean(paths):
        methods, meshes = _labelled_methods(options.method), meshes_for(entry, options)
        known = errors_for(entry, parameters, options)
        settings = {**_settings(entry, options), "error": known.get("error"), "geometries": options.geometry}
        settings["exact"] = None if known.get("exact") is None else lambda: known["exact"]
        with _pool(options, len(meshes) * len(methods), options.method) as pool:
            build = functools.partial(entry.build, **parameters)
            table = sweep(build, meshes, None, methods, track=True, executor=pool, **settings)
    writers = {
        "json": text_writer(functools.partial(_sweep_json, table, settings)),
        "csv": text_writer(table.to_csv),
        "latex": text_writer(lambda: table.to_latex(quantity=cost, to=to)),
        "plot": picture_writer(lambda path: compare(table, path, x=cost, y="distance")),
        "profile": picture_writer(lambda path: table.performance_profile(path, cost, to=to)),
    }
    report(f"{table}\n\n{table.table(cost, to=to)}", writers, paths)
    complete = len(table.runs) == len(meshes) * len(methods) * len(set(options.geometry))
    return 0 if complete and all(run.level.ended_well for run in table.runs) else 1


def _labelled_methods(texts: list[str]) -> dict[str, Method]:
    """The methods, labelled by how they print, or by how they were asked for where two print alike."""
    methods = {text: method_from(text) for text in texts}
    printed = [repr(method) for method in methods.values()]
    return {(text if printed.count(repr(m)) > 1 else repr(m)): m for text, m in methods.items()}


def _sweep_json(table: Sweep, settings: dict[str, Any]) -> str:
    stored = {"problem": table.problem, **{name: settings[name] for name in ("tol", "atol", "max_iterations")}}
    return SweepFile(stored, [Record(run, ()) for run in table.runs], []).text()
