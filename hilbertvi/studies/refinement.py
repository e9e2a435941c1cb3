"""Runs one problem on a sequence of meshes."""

from __future__ import annotations

import functools
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from hilbertvi.discretizations.function_spaces.mesh_vector import MeshVector
from hilbertvi.driver import require_stopping
from hilbertvi.progress import Progress
from hilbertvi.result import ConvergenceWarning
from hilbertvi.solvers.method import Method
from hilbertvi.solvers.selection import as_method
from hilbertvi.spaces.validation import describe, require_callable, require_choice
from hilbertvi.studies.jobs import Job, finished
from hilbertvi.studies.level import Level, finite_or_none
from hilbertvi.studies.rates import l2_distance, with_estimated_errors, with_rates
from hilbertvi.studies.study import Study

GEOMETRIES = ("hilbert", "euclidean")


def refinement_study(
    build: Callable[[Any], Any],
    meshes: Iterable[Any],
    method: Method | str | None = None,
    *,
    exact: Any = None,
    error: Callable[[Any], float] | None = None,
    start: Any = None,
    warm_start: bool = False,
    geometry: str = "hilbert",
    executor: Executor | None = None,
    tol: float = 1e-8,
    atol: float = 0,
    max_iterations: int = 10_000,
    progress: bool | None = None,
    name: str | None = None,
) -> Study:
    """Solves ``build(mesh)`` on each mesh, and compares errors and work.

    After Ctrl-C it warns and returns the levels that were finished. If a level raises an error,
    those levels are in the error's `study` attribute.

    Parameters
    ----------
    exact
        The solution as a function, compared in L². With neither this nor `error`, each level's
        error is estimated as its distance to the solution on the next finer mesh.
    error
        ``error(x)`` in place of `exact`. The meshes may then be any objects.
    start
        A function, or a vector on any mesh, that starts every level.
    warm_start
        Start each level from the solution before it.
    geometry
        ``"euclidean"`` runs the method in the dot product of coefficients, as an array solver would.
        It is still judged by the true residual.
    executor
        Any `concurrent.futures` executor. The largest meshes start first. A level that raises an error or
        loses its worker gets the status ``"failed"`` and a warning, and the others are kept.
    name
        The title of tables and plots. By default, the name of `build`.
    """
    require_callable("build", build)
    meshes = require_meshes(meshes, exact, error)
    require_choice("geometry", geometry, GEOMETRIES)
    require_stopping(tol, atol, max_iterations)
    if warm_start and executor is not None:
        raise ValueError("a warm start needs the level before, so the levels cannot run at once; drop one of the two")
    stopping = {"tol": tol, "atol": atol, "max_iterations": max_iterations, "progress": False if executor else progress}
    jobs = [
        Job(build, mesh, None if method is None else as_method(method), start, geometry, stopping) for mesh in meshes
    ]
    title, estimated = name_of(build) if name is None else str(name), exact is None and error is None
    found: dict[int, Level] = {}

    def summary() -> Study:
        levels = [found[i] for i in sorted(found)]
        return Study(
            problem=title,
            method=", ".join(dict.fromkeys(repr(level.result.method) for level in levels if level.result)),
            levels=tuple(with_rates(with_estimated_errors(levels) if estimated else levels)),
            geometry=geometry,
            error_kind="estimated" if estimated else "exact" if error is None else "custom",
            interrupted=len(levels) < len(jobs),
            exact=exact if any(isinstance(level.solution, MeshVector) for level in levels) else None,
        )

    try:
        with Progress(progress, title, len(meshes), "mesh") as bar:
            bar.show(0)
            for i, level in finished(jobs, executor) if executor else _in_turn(jobs, warm_start):
                found[i] = measured(level, exact, error)
                bar.show(len(found))
    except KeyboardInterrupt:
        if not found:
            raise
        warnings.warn(f"interrupted: the study holds {len(found)} of {len(meshes)} levels", ConvergenceWarning, 2)
    except Exception as failure:
        if found:
            failure.study = summary()  # type: ignore[attr-defined]
            failure.add_note(f"The {len(found)} finished levels are in this error's `study` attribute.")
        raise
    _warn_of_ignored_meshes(found.values())
    return summary()


def _warn_of_ignored_meshes(levels: Iterable[Level]) -> None:
    for a, b in itertools.pairwise(levels):
        if (
            a.cells != b.cells
            and isinstance(a.solution, MeshVector)
            and b.result
            and a.solution.space is b.solution.space
        ):
            warnings.warn(
                f"build returned the same space for {a.cells} and {b.cells} cells, so the errors and rates "
                "compare nothing. Make the space from build's argument.",
                stacklevel=3,
            )
            return


def _in_turn(jobs: list[Job], warm_start: bool) -> Iterator[tuple[int, Level]]:
    level: Level | None = None
    for i, job in enumerate(jobs):
        level = (replace(job, start=level.solution) if warm_start and level and level.residual is not None else job)()
        yield i, level


def require_meshes(meshes: Any, exact: Any, error: Any) -> list[Any]:
    if not isinstance(meshes, Iterable):
        raise TypeError(f"meshes must be a list of meshes, not {describe(meshes)}")
    if not (meshes := list(meshes)):
        raise ValueError("meshes is empty; give at least one")
    if exact is not None and error is not None:
        raise ValueError("give exact or error, not both: error(x) replaces the comparison with exact")
    if error is not None:
        require_callable("error", error)
    return meshes


def measured(level: Level, exact: Any, error: Callable[[Any], float] | None) -> Level:
    if level.result is None or (exact is None and error is None):
        return level
    distance = l2_distance(level.solution, exact) if error is None else abs(float(error(level.solution)))
    if distance is None:
        raise TypeError("exact needs a space on a mesh, and for a product one function a factor; else give error=")
    return replace(level, error=finite_or_none(distance))


def name_of(build: Any) -> str:
    while isinstance(build, functools.partial):
        build = build.func
    name = getattr(build, "__name__", "<lambda>")
    return "study" if name == "<lambda>" else name
