"""Cross approximation of a kernel: k(t, s) ≈ k(t, S)·k(T, S)⁻¹·k(T, s) for a few pivot points T and S."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, solve_triangular

from hilbertvi.discretizations.elements.dofs import chunks
from hilbertvi.discretizations.forms.calling import call_on_points
from hilbertvi.discretizations.forms.functions import OfSites, Sites
from hilbertvi.discretizations.function_spaces.mesh_space import MeshSpace
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.spaces.validation import Array

Kernel = Callable[[Any, Any], Any]

SAMPLE_SIZES = (400, 1600)
CHECK_MARGIN = 30  # between the sample points the error is somewhat larger than on them


class _Cross(NamedTuple):
    """The pivot points, and k(T, S) = lower·upper."""

    rows: Array
    columns: Array
    lower: Array
    upper: Array

    def weights(self, values: Array) -> Array:
        return solve_triangular(self.upper, solve_triangular(self.lower, values, lower=True))


def compress(space: MeshSpace, kernel: Kernel, tol: float, max_rank: int, persist: bool) -> tuple[Array, Array] | None:
    """Factors of the form, each of shape (rank, dim), or None. `persist` tries harder before giving up."""
    tol, rng = max(tol, 1e-14), np.random.default_rng(0)
    for count in SAMPLE_SIZES:
        points = _sample(space.mesh, count, rng)
        table = kernel_table(kernel, points, points)
        if not np.isfinite(table).all():
            return None
        size = np.abs(table).max()
        cross, remaining = _eliminate(table, points, tol * size, min(max_rank, count // 3))
        if remaining <= tol * size:
            fresh = _sample(space.mesh, count, rng)
            weights = cross.weights(kernel_table(kernel, cross.rows, fresh))
            error = kernel_table(kernel, fresh, cross.columns) @ weights - kernel_table(kernel, fresh, fresh)
            if np.abs(error).max() <= CHECK_MARGIN * tol * size:
                return _factors(space, kernel, cross, fresh[:, rng.integers(count)], max(tol, 1e-10) * size)
        elif remaining > 1e-6 * size and not persist:
            return None
    return None


def kernel_table(kernel: Kernel, t: Array, s: Array) -> Array:
    """kernel(tᵢ, sⱼ) for all pairs."""
    table = np.empty((t.shape[1], s.shape[1]))
    with np.errstate(all="ignore"):
        for part in chunks(*table.shape):
            count = part.stop - part.start
            pairs = t[:, part].repeat(s.shape[1], axis=1), np.tile(s, count)
            table[part] = call_on_points(kernel, *pairs).reshape(count, -1)
    return table


def _sample(mesh: Mesh, count: int, rng: np.random.Generator) -> Array:
    """Points spread by measure, by cell (a graded mesh marks where things happen), and at the extremes."""
    order, spread = mesh.cells_in_order if mesh.dim == 1 else np.arange(mesh.num_cells), 3 * count // 4
    running = np.cumsum(mesh._measures[order])
    by_measure = np.searchsorted(running, (np.arange(spread) + rng.random(spread)) / spread * running[-1])
    cells = np.append(order[by_measure], rng.integers(mesh.num_cells, size=count - spread))
    reference = rng.dirichlet(np.ones(mesh.dim + 1), count)[:, None, 1:]
    extremes = mesh.points[np.append(mesh.points.argmin(axis=0), mesh.points.argmax(axis=0))]
    return np.hstack([Sites(mesh, cells, reference).points, extremes.T])


def _eliminate(table: Array, points: Array, threshold: float, max_rank: int) -> tuple[_Cross, float]:
    """Gaussian elimination with complete pivoting, until what remains is below the threshold."""
    rows: list[int] = []
    columns, lower, upper = [], [], []
    while True:
        i, j = divmod(int(np.abs(table).argmax()), table.shape[1])
        remaining = abs(table[i, j])
        if rows and (remaining <= threshold or len(rows) >= max_rank):
            break
        rows.append(i)
        columns.append(j)
        lower.append(table[:, j] / table[i, j] if remaining else np.ones(len(table)))
        upper.append(table[i].copy() if remaining else np.ones(len(table)))
        if not remaining:  # the zero kernel
            break
        table = blas.dger(-1.0, upper[-1], lower[-1], a=table.T, overwrite_a=True).T
    triangles = np.tril(np.array(lower).T[rows]), np.triu(np.array(upper)[:, columns])
    return _Cross(points[:, rows], points[:, columns], *triangles), remaining


def _factors(
    space: MeshSpace, kernel: Kernel, cross: _Cross, probe: Array, allowed: float
) -> tuple[Array, Array] | None:
    def column(s: Array) -> Array:
        return space.load_vector(OfSites(lambda t: call_on_points(kernel, t.points, beside(s, t)).reshape(t.shape)))

    def row(t: Array) -> Array:
        return space.load_vector(OfSites(lambda s: call_on_points(kernel, beside(t, s), s.points).reshape(s.shape)))

    def beside(point: Array, sites: Sites) -> Array:
        return np.broadcast_to(point[:, None], sites.points.shape)

    rank = len(cross.lower)
    left, right = np.empty((rank, space.dim)), np.empty((rank, space.dim))
    for k in range(rank):
        left[k], right[k] = column(cross.columns[:, k]), row(cross.rows[:, k])
    left = blas.dtrsm(1.0, cross.upper, left.T, side=1, overwrite_b=True).T
    right = blas.dtrsm(1.0, cross.lower.T, right.T, side=1, overwrite_b=True).T

    # One whole column and one whole row, so that no cell goes unchecked.
    down = solve_triangular(cross.lower, kernel_table(kernel, cross.rows, probe[:, None])[:, 0], lower=True)
    across = solve_triangular(cross.upper, kernel_table(kernel, probe[:, None], cross.columns)[0], trans="T")
    error = np.abs(down @ left - column(probe)) + np.abs(across @ right - row(probe))
    margin = CHECK_MARGIN * (1 if space.mesh.dim == 1 else 1e3)  # the accuracy of the quadrature
    return (left, right) if (error <= margin * allowed * space.nodal_weights()).all() else None
