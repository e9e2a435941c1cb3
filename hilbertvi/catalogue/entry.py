"""What the catalogue and the command line know about a problem."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hilbertvi.discretizations.function_spaces.l2 import L2, Quadrature
from hilbertvi.discretizations.function_spaces.mesh_space import MeshSpace
from hilbertvi.discretizations.function_spaces.mesh_vector import MeshVector
from hilbertvi.discretizations.meshes.grids import interval_mesh
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Method
from hilbertvi.spaces.array_space import Euclidean
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, present, require_choice, require_integer

SPACES = ("l2", "quadrature")


@dataclass(frozen=True)
class Entry:
    """A family of problems.

    Attributes
    ----------
    build
        ``build(mesh, **parameters)`` returns the problem.
    exact
        ``exact(**parameters)`` returns the solution as a function, or None where it is not known.
    mesh
        ``mesh(cells, grading=...)`` returns the mesh. None for a problem in ℝⁿ, whose `build` takes
        the size n, and whose `exact` does too and returns coefficients, a row for each solution.
    method, tol
        What the command line uses unless it is told otherwise.
    gradient
        The gradient of the solution of a problem in H¹, if it is known.
    """

    name: str
    summary: str
    build: Callable[..., VariationalInequality]
    exact: Callable[..., object] | None = None
    cells: tuple[int, ...] = (64, 256, 1024, 4096)
    mesh: Callable[..., Mesh] | None = interval_mesh
    start: object = None
    method: Method | str | None = None
    tol: float = 1e-8
    gradient: Callable[[Array], ArrayLike] | None = None
    solution_depends_on_start: bool = False

    @property
    def parameters(self) -> dict[str, object]:
        """The keyword arguments of `build`, with their defaults."""
        after_mesh = list(inspect.signature(self.build).parameters.values())[1:]
        return {p.name: p.default for p in after_mesh if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}

    def solution(self, *size: int, **parameters: object) -> Any:
        """The known solution for these parameters, in the form that `exact` returns, or None."""
        if self.exact is None:
            return None
        wanted = inspect.signature(self.exact).parameters
        return self.exact(*size, **{k: v for k, v in {**self.parameters, **parameters}.items() if k in wanted})

    def error_in_h1(self, x: MeshVector, **parameters: object) -> float:
        """The distance from x to the solution in the norm of the space, which must have numbers for its weights."""
        (stiffness, mass), solution = x.space.product_weights, self.solution(**parameters)
        in_l2, in_h1 = x.l2_error(solution), x.h1_error(solution, present(self.gradient))
        return math.sqrt(stiffness * in_h1**2 + (mass - stiffness) * in_l2**2)

    def distance(self, x: Vector, **parameters: object) -> float:
        """The distance from x to the nearest solution of a problem in ℝⁿ."""
        found = np.atleast_2d(self.solution(x.space.dim, **parameters))
        return min((x - x.space.vector(row)).norm() for row in found)


def l2_space(mesh: Mesh, degree: int, space: str) -> MeshSpace:
    """Discontinuous elements, or the Gauss rule whose values stand for the same polynomials."""
    require_choice("space", space, SPACES)
    return L2(mesh, degree) if space == "l2" else Quadrature(mesh, require_integer("degree", degree, 0) + 1)


def nodal_l2_space(mesh: Mesh, degree: int, space: str, lumped: bool = False) -> MeshSpace:
    """As `l2_space`, but elements above degree zero are continuous."""
    return L2(mesh, degree, degree > 0, lumped) if space == "l2" else l2_space(mesh, degree, space)


def without_mesh(*arguments: Any, **options: Any) -> Entry:
    """The entry for a problem in ℝⁿ."""
    options["mesh"] = None
    return Entry(*arguments, **options)


def of_size(n: int, size: int) -> Euclidean:
    if n != size:
        raise ValueError(f"this problem has {size} unknowns, not {n}; drop --cells")
    return Euclidean(n)
