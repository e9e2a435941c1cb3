"""A mesh on which polynomials of a high degree hold a problem's data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hilbertvi.discretizations.bounds.sampling import halvings_left, mean_squares, sampled, top_modes_matrix
from hilbertvi.discretizations.elements.reference import Lagrange
from hilbertvi.discretizations.forms.functions import evaluate
from hilbertvi.discretizations.meshes.ancestry import cells_in_ancestor
from hilbertvi.discretizations.meshes.bisection import bisect
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.spaces.validation import Array

NOISE = 1e-13  # of a function's largest value on a cell
RESOLVED = 1e-11  # of its norm, on a line. Elsewhere a jump would need too many cells.
SHARE_OF_PLAIN = 1e-2  # above 1D: of what the problem's own degree leaves of it
LEAST_CELLS, SPARE_CELLS = 16, 1500


class Misfit(NamedTuple):
    """Integrals over each cell, with a row for each function."""

    squares: Array  # of the function
    remainders: Array  # of the square of what the polynomials leave
    tails: Array  # of the square of their top degrees


def misfit_of(mesh: Mesh, data: Sequence[Any], degree: int, cells: Array | None = None) -> Misfit:
    cells = np.arange(mesh.num_cells) if cells is None else cells
    found, element = np.zeros((3, len(data), mesh.num_cells)), Lagrange(mesh.dim, degree)
    for sites, sampling in sampled(mesh, cells, degree) if data else ():
        for i, f in enumerate(data):
            # A bound may be infinite, and a function for one region undefined in the others.
            with np.errstate(all="ignore"):
                values = np.nan_to_num(evaluate(f, sites), posinf=0, neginf=0)
            nodal, remainder = sampling.fit(values)
            remainder *= remainder > (NOISE * np.abs(values).max(axis=1)) ** 2
            tail = mean_squares(nodal @ top_modes_matrix(mesh.dim, degree), element) if degree > 1 else 0 * remainder
            found[:, i, sites.cells] = mean_squares(nodal, element) + remainder, remainder, tail
    return Misfit(*(found * mesh._measures))


class DataMesh:
    """Starts from a refinement of the mesh that resolves the data as far as is affordable."""

    def __init__(self, mesh: Mesh, data: Sequence[Any], degree: int, plain_degree: int) -> None:
        self.mesh, self._data, self._degree = mesh, data, degree
        self._misfit = misfit_of(mesh, data, degree)
        allowed = RESOLVED**2 * self._misfit.squares.sum(axis=1)
        if mesh.dim > 1:
            allowed += SHARE_OF_PLAIN**2 * misfit_of(mesh, data, plain_degree).remainders.sum(axis=1)
        while (large := self.mesh._measures > 1.01 * mesh._measures.sum() / LEAST_CELLS).any():
            self.refine(large.astype(int))
        most = SPARE_CELLS + (2 if mesh.dim == 1 else 1.25) * mesh.num_cells
        while self.mesh.num_cells < most and data:
            excess = (self._misfit.remainders / np.maximum(allowed, 1e-300)[:, None]).max(axis=0)
            excess[halvings_left(self.mesh) == 0] = 0
            if excess.sum() <= 1 or not self.refine_worst(excess, most):
                break

    def refine_worst(self, defects: Array, most_cells: float) -> bool:
        """Halves the cells with nearly the largest defects, twice if they are few. Returns whether it could."""
        times = np.minimum(halvings_left(self.mesh), 2 if self.mesh.dim == 1 else self.mesh.dim)
        defects = defects * (times > 0)
        room = int(most_cells - self.mesh.num_cells) // 2 ** (self.mesh.dim + 1)
        order = np.argsort(-defects)[: max(room, 0)]
        worst = order[defects[order] > 1e-3 * defects.max()]
        if len(worst):
            self.refine(times * (np.bincount(worst, minlength=len(times)) > 0))
        return bool(len(worst))

    def refine(self, times: Array) -> None:
        coarse, self.mesh = self.mesh, bisect(self.mesh, times)
        parents = cells_in_ancestor(self.mesh, coarse)
        is_new = np.bincount(parents)[parents] > 1
        fresh = misfit_of(self.mesh, self._data, self._degree, np.flatnonzero(is_new))
        self._misfit = Misfit(
            *(np.where(is_new, new, old[:, parents]) for new, old in zip(fresh, self._misfit, strict=True))
        )

    @property
    def unseen_per_seen(self) -> Array:
        """For each cell, the square of the data's remainder over that of their top degrees, but at least one."""
        _, remainders, tails = self._misfit
        return (remainders / np.maximum(tails, 1e-8 * remainders + 1e-300)).max(axis=0, initial=1.0)
