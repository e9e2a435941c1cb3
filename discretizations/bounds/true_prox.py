"""Projections onto undiscretised sets of L², of a function in a discontinuous space."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hilbertvi.discretizations.bounds.cell_norms import cell_squares, top_modes
from hilbertvi.discretizations.bounds.sampling import sampled
from hilbertvi.discretizations.elements.reference import Lagrange, bernstein_matrix
from hilbertvi.discretizations.forms.functions import Sites, evaluate, is_number
from hilbertvi.spaces.kernels.bounds.taut_string import taut_string
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array


class Nearest(NamedTuple):
    """A feasible function w, such that (z − w)/step is a normal there, but for a slack.

    The arrays have an entry for each cell.
    """

    point: Vector  # the part of w that lies in the space
    remainders: Array  # the integral of the square of the rest
    slacks: Array
    is_split: bool = True  # False if the rest is only judged by the top degrees, and so need not be orthogonal


@dataclass(frozen=True)
class PointwiseProx:
    """For bounds that hold almost everywhere, and the term ∫ weight·|u|."""

    lower: tuple[Any, ...]
    upper: tuple[Any, ...]
    weight: Any = 0

    def __call__(self, z: Vector, step: float) -> Nearest:
        space, mesh = z.space, z.space.mesh
        given = space.dof_map.gather(z.raw)
        nodal, remainders = np.empty(given.shape), np.empty(mesh.num_cells)
        for sites, sampling in sampled(mesh, np.arange(mesh.num_cells), space.degree, 2 if mesh.dim == 1 else 0):
            values, threshold = sampling.at_points(given[sites.cells]), step * evaluate(self.weight, sites)
            values -= values.clip(-threshold, threshold)
            nodal[sites.cells], remainders[sites.cells] = sampling.fit(values.clip(*_limits(self, sites)))
        return Nearest(space.wrap_raw(nodal.ravel()), remainders * mesh._measures, np.zeros(mesh.num_cells))


@dataclass(frozen=True)
class StateProx:
    """For lower ≤ ∫₀ᵗu ≤ upper at every t.

    A polynomial lies within the range of its Bernstein coefficients. So a taut string through those of the integral
    is truly feasible, and its slopes, which are Bernstein coefficients too, are a normal in all but the cells where
    contact begins or ends.
    """

    lower: tuple[Any, ...]
    upper: tuple[Any, ...]

    def __call__(self, z: Vector, step: float) -> Nearest:
        space, mesh, order = z.space, z.space.mesh, z.space.mesh.cells_in_order
        to_bernstein, count = bernstein_matrix(space.reference_element), space.degree + 1
        given = (space.dof_map.gather(z.raw, order) @ to_bernstein.T).ravel()
        lengths = (mesh._measures[order] / count).repeat(count)
        lower, upper = self._tube(space)
        slopes, touching = taut_string(lengths * given, lengths, lower[1:], upper[1:])
        rises, touching = np.append(0, lengths * (given + slopes)), np.append(0, touching)
        forces, slacks = np.diff(slopes, append=0).reshape(-1, count) / step, np.zeros(mesh.num_cells)
        for side, bound in ((1, upper), (-1, lower)):
            gaps = _gaps(side * bound, side * rises, (touching == side) | (lower == upper))
            by_cell = np.column_stack([gaps[:-1].reshape(-1, count), gaps[count::count]])
            slacks[order] += ((side * forces).clip(0) * (by_cell @ _mean_gaps(space.degree))).sum(axis=1)
        change = np.empty((mesh.num_cells, count))
        change[order] = np.linalg.solve(to_bernstein, slopes.reshape(-1, count).T).T
        point = z + space.wrap_raw(change.ravel())
        exact = all(map(is_number, self.lower + self.upper))  # or the bounds were interpolated
        return Nearest(point, np.zeros(mesh.num_cells) if exact else cell_squares(top_modes(point)), slacks, False)

    def _tube(self, space: Any) -> tuple[Array, Array]:
        """The Bernstein coefficients of the bounds, from left to right. Neighbouring cells share one."""
        element, tube = Lagrange(1, space.degree + 1), []
        sites = Sites(space.mesh, space.mesh.cells_in_order, element.nodes)
        for side, values in zip((-1, 1), _limits(self, sites), strict=True):
            values = side * np.broadcast_to(values, sites.shape)
            bounded, coefficients = np.isfinite(values).all(axis=1), np.full(sites.shape, np.inf)
            first = values[bounded, :1]  # so that a constant stays exact
            coefficients[bounded] = first + (values[bounded] - first) @ bernstein_matrix(element).T
            coefficients[:-1, -1] = np.minimum(values[:-1, -1], values[1:, 0])
            coefficients[-1, -1] = values[-1, -1]
            tube.append(side * np.append(values[0, 0], coefficients[:, 1:]))
        return tube[0], tube[1]


def _gaps(bound: Array, rises: Array, touching: Array) -> Array:
    """The bound less the running sum. Their square root will count, so tiny ones are summed from a contact."""
    state, places = np.cumsum(rises), np.arange(len(bound))
    gaps = bound - state
    tiny = np.abs(gaps) < 1e-12 * np.abs(state).max()
    with np.errstate(invalid="ignore"):
        drift = np.cumsum(np.where(tiny & np.roll(tiny, 1), np.diff(bound, prepend=0) - rises, 0))
    contact = np.maximum.accumulate(np.where(touching, places, -1))
    beside = contact > np.maximum.accumulate(np.where(tiny | touching, -1, places))
    return np.where(beside, drift - drift[contact], gaps).clip(0, 1e100)


def _limits(prox: PointwiseProx | StateProx, sites: Sites) -> tuple[Any, Any]:
    lower = functools.reduce(np.maximum, (evaluate(f, sites) for f in prox.lower), np.array(-np.inf))
    upper = functools.reduce(np.minimum, (evaluate(f, sites) for f in prox.upper), np.array(np.inf))
    return lower, upper


@functools.cache
def _mean_gaps(degree: int) -> Array:
    """Column j gives the mean of a gap of degree + 1, under the force at the end of the j-th slope of a cell."""
    p, comb = degree, math.comb
    inner = [[comb(p + 1, i) * comb(p - 1, j) / comb(2 * p, i + j) for j in range(p)] for i in range(p + 2)]
    return np.column_stack([np.array(inner) * p / (2 * p + 1), np.eye(p + 2)[-1]])
