"""The commands `study`, `solve` and `compare`. Each returns its exit code."""

from __future__ import annotations

import argparse
import contextlib
import functools
import warnings
from typing import Any

from hilbertvi.catalogue import MAIN_PROBLEMS
from hilbertvi.catalogue.entry import Entry
from hilbertvi.cli.methods import method_from
from hilbertvi.cli.outputs import keeping_stdout_clean, paths_for, picture_writer, report, text_writer
from hilbertvi.cli.problems import entry_for, errors_for, levels_for, parameters_for, start_for
from hilbertvi.discretizations.meshes.mesh import require_mesh
from hilbertvi.pictures.studies import compare
from hilbertvi.solvers.method import Method
from hilbertvi.spaces.validation import require_finite, require_integer, require_positive
from hilbertvi.stopping.options import BUILT_IN
from hilbertvi.studies import json_form
from hilbertvi.studies.adaptive import adaptive_study
from hilbertvi.studies.costs import Target, performance_ratios
from hilbertvi.studies.labels import TeX
from hilbertvi.studies.pool import IsolatedPool
from hilbertvi.studies.refinement import refinement_study
from hilbertvi.studies.sizes import mesh_note
from hilbertvi.studies.study import Study
from hilbertvi.studies.sweep import sweep
from hilbertvi.studies.sweep_file import Parameter, Record, SweepFile
from hilbertvi.studies.sweep_table import Sweep

ALWAYS_TRACED = (*BUILT_IN, "iterations", "step", "distance")
FIRST_ITERATIONS = 10  # in which a method must report a detail, for an output to ask for it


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
    build, meshes = levels_for(entry, parameters, options)
    settings = {
        **errors_for(entry, parameters, options),
        **_settings(entry, options),
        **{name: getattr(options, name) for name in ("geometry", "track", "strong_monotonicity")},
        "start": start_for(entry, options.start),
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
    own = {name: getattr(options, name) for name in ("atol", "max_iterations", "iterations", "max_seconds", "step_tol")}
    tol = entry.tol if options.tol is None else options.tol
    return {**own, "tol": tol, "name": entry.name}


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
    summary += f"\n{mesh_note([level])}" if single and level.dimension else ""
    writers = {
        "json": text_writer(lambda: json_form.to_json(study, **(level.as_dict() if single else {}))),
        "csv": text_writer(study.to_csv),
        "latex": text_writer(study.to_latex),
        "plot": picture_writer(level.result.plot if single and level.result else study.plot),
    }
    report([lambda: summary], writers, paths)


def run_comparison(options: argparse.Namespace) -> int:
    entry, paths = entry_for(options.name), paths_for(options, None)
    parameters, cost, to = parameters_for(entry, options), options.cost, _to(options.to)
    columns, starts = options.columns or [cost], {text: start_for(entry, text) for text in options.start}
    with keeping_stdout_clean(paths):
        methods, (build, meshes) = _labelled_methods(options), levels_for(entry, parameters, options)
        known = errors_for(entry, parameters, options)
        settings = {**_settings(entry, options), "error": known.get("error"), "geometries": options.geometry}
        settings["exact"] = None if known.get("exact") is None else lambda: known["exact"]
        settings |= {"starts": starts} if len(starts) > 1 else {"start": next(iter(starts.values()), entry.start)}
        settings |= {"methods": methods, "track": True}
        if set(columns) - {*ALWAYS_TRACED, "error"} or (to and to.quantity not in ALWAYS_TRACED):
            # Only a run shows which details the methods report. A short one finds a wrong name before the work.
            with warnings.catch_warnings(action="ignore"):
                short: dict[str, Any] = {**settings, "iterations": FIRST_ITERATIONS, "progress": False}
                trial = sweep(build, meshes[:1], **short)
                trial.table(columns, to=to)
                if "profile" in paths:
                    performance_ratios(trial.runs, cost, to)
        with _pool(options, len(meshes) * len(methods) * (len(starts) or 1), options.method) as pool:
            table = sweep(build, meshes, executor=pool, **settings)
    writers = {
        "json": text_writer(functools.partial(_sweep_json, table, settings)),
        "csv": text_writer(table.to_csv),
        "latex": text_writer(lambda: table.to_latex(None, columns, to=to, best=options.best)),
        "plot": picture_writer(lambda path: compare(table, path, x=cost, y=to[0] if to else "distance")),
        "profile": picture_writer(lambda path: table.performance_profile(path, cost, to=to)),
    }
    report([table.__repr__, lambda: table.table(columns, to=to)], writers, paths)
    complete = len(table.runs) == len(meshes) * len(methods) * len(set(options.geometry)) * (len(starts) or 1)
    return 0 if complete and all(run.level.ended_well for run in table.runs) else 1


def _to(text: str | None) -> Target | None:
    if text is None:
        return None
    name, _, number = text.rpartition("=")
    try:
        threshold = float(number)
    except ValueError:
        raise ValueError(f"--to takes a distance, or a name and a number as in residual=1e-6, not {text!r}") from None
    return (
        Target(name, require_finite("--to", threshold))
        if name
        else Target("distance", require_positive("--to", threshold))
    )


def _labelled_methods(options: argparse.Namespace) -> dict[str, Method]:
    """The methods, by their labels, or by how they print, or by how they were asked for where two print alike."""
    if labels := options.label:
        if not len(set(labels)) == len(labels) == len(options.method):
            raise ValueError(f"give each of the {len(options.method)} methods a --label of its own, or give none")
        return dict(zip(map(TeX, labels) if options.tex else labels, map(method_from, options.method), strict=True))
    if options.tex:
        raise ValueError("--tex says that the labels hold mathematics; give them with --label")
    methods = {text: method_from(text) for text in options.method}
    printed = [repr(method) for method in methods.values()]
    return {(text if printed.count(repr(m)) > 1 else repr(m)): m for text, m in methods.items()}


def _sweep_json(table: Sweep, settings: dict[str, Any]) -> str:
    stored = {"problem": table.problem, **{name: settings[name] for name in ("tol", "atol", "max_iterations")}}
    return SweepFile(stored, [Record(run, ()) for run in table.runs], []).text()
