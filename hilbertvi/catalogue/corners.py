"""Problems on domains with a re-entrant corner, where uniform meshes converge slowly."""

import numpy as np

from hilbertvi.catalogue.entry import Entry
from hilbertvi.discretizations.function_spaces.h1 import H1
from hilbertvi.discretizations.meshes.grids import box_mesh, rectangle_mesh
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.operators.elliptic import EllipticOperator
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.validation import Array, require_finite, require_integer, require_positive


def _without_corner(grid: Mesh, signs: list[int], half_width: float, grading: float) -> Mesh:
    """Drops the orthant with these signs, and grades each axis towards the origin."""
    kept = (grid.points[grid.cells].mean(axis=1) * signs < 0).any(axis=1)
    points = np.sign(grid.points) * np.abs(grid.points.round(14)) ** require_positive("grading", grading)
    return Mesh(half_width * points, grid.cells[kept])


def _even(cells: int) -> int:
    if require_integer("the number of cells", cells, 2) % 2:
        raise ValueError(f"the corner must lie on the grid, so the number of cells must be even, not {cells}")
    return cells


def l_mesh(cells: int, grading: float = 1) -> Mesh:
    """(−2, 2)² less the quadrant at the lower right."""
    return _without_corner(rectangle_mesh(_even(cells), [(-1, 1)] * 2), [1, -1], 2, grading)


def fichera_mesh(cells: int, grading: float = 1) -> Mesh:
    """(−1, 1)³ less the positive octant."""
    return _without_corner(box_mesh(_even(cells), [(-1, 1)] * 3), [1, 1, 1], 1, grading)


def _polar(x: Array) -> tuple[Array, Array, Array]:
    """The radius, two thirds of the angle, and how far the cut-off has gone."""
    r = np.hypot(x[0], x[1])
    return r, (np.arctan2(x[0] + x[1], x[0] - x[1]) % (2 * np.pi) - np.pi / 4) * 2 / 3, np.clip(2 * r - 0.5, 0, 1)


def _cut_off(s: Array) -> tuple[Array, Array, Array]:
    """The cut-off function, with its first two derivatives in the radius."""
    both = s * (1 - s)
    return 1 - s * s * s * (10 - s * (15 - 6 * s)), -60 * both * both, -240 * both * (1 - 2 * s)


def singular(x: Array) -> Array:
    r, angle, s = _polar(x)
    return np.cbrt(r) ** 2 * _cut_off(s)[0] * np.sin(angle)


def singular_gradient(x: Array) -> Array:
    r, angle, s = _polar(x)
    (g, dg, _), r = _cut_off(s), np.maximum(r, 1e-300)
    along, around = (2 / 3 * g + r * dg) * np.sin(angle), 2 / 3 * g * np.cos(angle)
    return np.array([along * x[0] - around * x[1], along * x[1] + around * x[0]]) / r / np.cbrt(r)


def load_with_multiplier(x: Array) -> Array:
    r, angle, s = _polar(x)
    _, dg, d2g = _cut_off(s)
    return -(r * d2g + 7 / 3 * dg) / np.cbrt(np.maximum(r, 0.25)) * np.sin(angle)


def load(x: Array) -> Array:
    return load_with_multiplier(x) - (x[0] ** 2 + x[1] ** 2 > 1.25**2)


def l_shape(mesh: Mesh, degree: int = 1) -> VariationalInequality:
    """From Bartels and Carstensen (Numer. Math. 99, 2004). The norm is that of the gradient."""
    V = H1(mesh, degree, dirichlet=True, mass=0)
    return VariationalInequality(EllipticOperator(V) - V.load(load), Box(V, lower=0))


def fichera(mesh: Mesh, degree: int = 1, ceiling: float = 0.08) -> VariationalInequality:
    V = H1(mesh, degree, dirichlet=True, mass=0)
    return VariationalInequality(EllipticOperator(V) - V.load(1), Box(V, upper=require_finite("ceiling", ceiling)))


ENTRIES = (
    Entry(
        "l-shape",
        "an obstacle problem with a re-entrant corner, in 2D",
        l_shape,
        lambda: singular,
        (8, 16, 32, 64, 128),
        l_mesh,
        gradient=singular_gradient,
    ),
    Entry("fichera", "an obstacle problem on a cube that lacks an octant", fichera, None, (4, 8, 16), fichera_mesh),
)
