"""Runs one problem on a sequence of meshes."""

from __future__ import annotations

import functools
import numbers
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from hilbertvi.discretizations.mesh import Mesh
from hilbertvi.discretizations.mesh_vector import MeshVector
from hilbertvi.driver import require_problem, require_stopping, solve
from hilbertvi.progress import Progress
from hilbertvi.result import ConvergenceWarning
from hilbertvi.solvers.method import Method
from hilbertvi.solvers.selection import as_method
from hilbertvi.spaces.product import ProductSpace, carried_over
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import describe, require_callable, require_choice
from hilbertvi.studies.geometry import InCoefficients
from hilbertvi.studies.level import Level, level_of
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
        error is estimated as its distance to the next level's solution.
    error
        ``error(x)`` in place of `exact`. The meshes may then be any objects.
    start
        A function, or a vector on any mesh, that starts every level.
    warm_start
        Start each level from the solution before it.
    geometry
        ``"euclidean"`` runs the method in the dot product of coefficients, as an array solver would.
        It is still judged by the true residual.
    name
        The title of tables and plots. By default, the name of `build`.
    """
    require_callable("build", build)
    if not isinstance(meshes, Iterable):
        raise TypeError(f"meshes must be a list of meshes, not {describe(meshes)}")
    if not (meshes := list(meshes)):
        raise ValueError("meshes is empty; give at least one")
    if exact is not None and error is not None:
        raise ValueError("give exact or error, not both: error(x) replaces the comparison with exact")
    if error is not None:
        require_callable("error", error)
    require_choice("geometry", geometry, GEOMETRIES)
    require_stopping(tol, atol, max_iterations)
    stopping = {"tol": tol, "atol": atol, "max_iterations": max_iterations, "progress": progress}
    plan = _Plan(build, None if method is None else as_method(method), exact, error, geometry, stopping)
    name = _name_of(build) if name is None else str(name)

    levels: list[Level] = []
    try:
        with Progress(progress, name, len(meshes), "mesh") as bar:
            for mesh in meshes:
                bar.show(len(levels))
                warm = warm_start and levels and levels[-1].residual is not None
                levels.append(plan.run(mesh, levels[-1].solution if warm else start))
    except KeyboardInterrupt:
        if not levels:
            raise
        warnings.warn(f"interrupted: the study holds {len(levels)} of {len(meshes)} levels", ConvergenceWarning, 2)
    except Exception as failure:
        if levels:
            failure.study = plan.summarize(name, levels, interrupted=True)  # type: ignore[attr-defined]
            failure.add_note(f"The {len(levels)} finished levels are in this error's `study` attribute.")
        raise
    return plan.summarize(name, levels, interrupted=len(levels) < len(meshes))


@dataclass(frozen=True)
class _Plan:
    build: Callable[[Any], Any]
    method: Method | None
    exact: Any
    error: Callable[[Any], float] | None
    geometry: str
    stopping: dict[str, Any]

    def run(self, mesh: Any, start: Any) -> Level:
        began = time.perf_counter()
        problem = self.build(mesh)
        require_problem("what build returns", problem)
        if isinstance(start, Vector):
            start = carried_over(start, problem.space)
        method = InCoefficients.choose(problem, self.method) if self.geometry == "euclidean" else self.method
        result = solve(problem, method, start=start, **self.stopping)
        seconds = time.perf_counter() - began
        grid = mesh if isinstance(mesh, Mesh) else mesh_of(problem.space)
        cells = grid.num_cells if grid else int(mesh) if isinstance(mesh, numbers.Integral) else None
        return level_of(result, cells, grid.dim if grid else 1, self._error_of(result.solution), seconds)

    def _error_of(self, x: Vector) -> float | None:
        if self.error is not None:
            return abs(float(self.error(x)))
        if self.exact is None:
            return None
        if (distance := l2_distance(x, self.exact)) is None:
            raise TypeError("exact needs a space on a mesh, and for a product one function a factor; else give error=")
        return distance

    def summarize(self, name: str, levels: list[Level], interrupted: bool) -> Study:
        estimated = self.exact is None and self.error is None
        return Study(
            problem=name,
            method=", ".join(dict.fromkeys(repr(level.result.method) for level in levels if level.result)),
            levels=tuple(with_rates(with_estimated_errors(levels) if estimated else levels)),
            geometry=self.geometry,
            error_kind="estimated" if estimated else "exact" if self.error is None else "custom",
            interrupted=interrupted,
            exact=self.exact if isinstance(levels[0].solution, MeshVector) else None,
        )


def _name_of(build: Any) -> str:
    while isinstance(build, functools.partial):
        build = build.func
    name = getattr(build, "__name__", "<lambda>")
    return "study" if name == "<lambda>" else name


def mesh_of(space: Any) -> Mesh | None:
    meshes = map(mesh_of, space.spaces) if isinstance(space, ProductSpace) else [getattr(space, "mesh", None)]
    return next((mesh for mesh in meshes if isinstance(mesh, Mesh)), None)
