"""How far the image of a polynomial under a kernel is from polynomials, on each cell T of t.

A smooth kernel has Taylor bounds in t that hold for all s. On a line, any other is cut into a window around T and
the rest. Outside the window t moves and s stays. Inside it s moves too, as s = t + σ·(end − t) with σ fixed, so the
path never crosses the diagonal, and a power of |t − s| is smooth along it. There the argument is replaced by one
polynomial for the whole window.
"""

from __future__ import annotations

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from hilbertvi.discretizations.assembly.definitions import Kernel
from hilbertvi.discretizations.bounds.polynomials import element_of, largest_sizes
from hilbertvi.discretizations.elements.dofs import chunks
from hilbertvi.discretizations.expressions.enclosing import Enclosing
from hilbertvi.discretizations.expressions.enclosure import Enclosure, multiplied, times
from hilbertvi.discretizations.expressions.expression import (
    Expression,
    Input,
    apply,
    leaf,
    less,
    less_equal,
    substitute,
)
from hilbertvi.discretizations.expressions.program import Program
from hilbertvi.discretizations.expressions.unbounded import mean_size
from hilbertvi.discretizations.integral.kernel_function import on_boxes
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.spaces.validation import Array

BOXES_A_SIDE = {1: 32, 2: 4, 3: 2}  # by the dimension. The boxes fill the product of the domain with itself.
MAX_ROUNDS, MAX_STRIPS = 40, 2**19  # limits on the time and the memory for dividing strips
CRUDE = 4  # times what a line through the middle of a strip shows: a bound that dividing the strip would improve
CRUDE_MASS = 1.3  # as CRUDE, for the bound on the kernel's mass in the strip
STRIP_FRACTION = 1 / 32  # of the tolerance, or of the kernel's mass, for one strip


def oriented(kernel: Kernel, dim: int) -> Expression:
    """The kernel's values everywhere, with t and s exchanged if it is transposed."""
    axes = [leaf("coordinate", axis) for axis in range(2 * dim)]
    exchange = dict(zip(axes, axes[dim:] + axes[:dim], strict=True))
    return substitute(kernel.everywhere, exchange) if kernel.transposed else kernel.everywhere


def smooth_remainders(kernel: Kernel, mesh: Mesh, degree: int) -> tuple[float, Array]:
    """The kernel's largest size and, for each cell of t, its distance from polynomials in t."""
    low, high = mesh._axes.min(axis=1), mesh._axes.max(axis=1)
    size, rows = _taylor_bounds(kernel, tuple(low), tuple(high), degree + 1)
    ratios = (np.ptp(mesh._cell_boxes, axis=0) / np.where(high > low, high - low, 1)[:, None]).max(axis=0)
    return size, (rows[:, None] * ratios ** np.arange(1, degree + 2)[:, None]).min(axis=0, initial=size)


@functools.lru_cache(maxsize=16)
def _taylor_bounds(kernel: Kernel, start: tuple[float, ...], end: tuple[float, ...], order: int) -> tuple[float, Array]:
    dim, side = len(start), BOXES_A_SIDE[len(start)]
    low, width = np.tile(start, 2)[:, None], np.tile(np.subtract(end, start), 2)[:, None]
    corners = low + width * np.array(list(itertools.product(range(side), repeat=2 * dim))).T / side
    reach = np.broadcast_to(width / 2 * (np.arange(2 * dim) < dim)[:, None], corners.shape)
    found = on_boxes(Program([oriented(kernel, dim)]), corners, corners + width / side, reach, max(order, 2))
    return float(found.size.max()), found.rows(order).max(axis=1)


class _Strips(NamedTuple):
    """Where s = start + σ·(stop − start), for t in a cell and σ between two values. A `start` of NaN stands for t."""

    cells: Array
    start: Array
    stop: Array
    low: Array
    high: Array

    def among(self, chosen: Array | slice) -> _Strips:
        return _Strips(*(part[chosen] for part in self))

    def divided(self) -> _Strips:
        """In four, by equal ratios."""
        low = np.where(self.low > 0, self.low, self.high / 8**4)
        ends = low[:, None] * (self.high / low)[:, None] ** np.linspace(0, 1, 5)
        ends[:, 0], ends[:, -1] = self.low, self.high
        cells, start, stop = (part.repeat(4) for part in self[:3])
        return _Strips(cells, start, stop, ends[:, :-1].ravel(), ends[:, 1:].ravel())


class Windows:
    """For a kernel on a line, with windows that reach so many times a cell's length to each side of it.

    With no `reach` they are the neighbouring cells. Cells go from left to right.

    Attributes
    ----------
    near_mass, far_mass
        For each cell, bounds on ∫|k(t, s)| ds inside and outside its window.
    far_squares
        The integral, over the cell and outside its window, of the square of what polynomials in t leave of the kernel.
    """

    def __init__(self, kernel: Kernel, mesh: Mesh, degree: int, reach: int, accuracy: float) -> None:
        self._left, self._right = (own[0, mesh.cells_in_order] for own in mesh._cell_boxes)
        self._degree, count, lengths = degree, mesh.num_cells, self._right - self._left
        self._function, cells = _with_distance(oriented(kernel, 1)), np.arange(count)
        whole = np.array([[self._left[0]], [self._right[-1]]])[[0, 0, 1, 1]]
        self._is_unbounded = (
            not on_boxes(Program([kernel.everywhere]), whole[:2], whole[2:], whole[:2] * 0, 2).size < np.inf
        )
        if reach:
            self._ends = (
                (self._left - reach * lengths).clip(self._left[0]),
                (self._right + reach * lengths).clip(max=self._right[-1]),
            )
        else:
            self._ends = self._left[(cells - 1).clip(0)], self._right[(cells + 1).clip(max=count - 1)]
        starts = np.concatenate([np.full(2 * count, np.nan), *self._ends])
        stops = np.concatenate([*self._ends, np.full(count, self._left[0]), np.full(count, self._right[-1])])
        strips = _Strips(np.tile(cells, 4), starts, stops, np.zeros(4 * count), np.ones(4 * count))
        strips, series = self._resolved(strips.among(starts != stops), accuracy)
        is_near, is_smooth = np.isnan(strips.start), series[-1] < series[0]
        total = lambda values, chosen: np.bincount(strips.cells[chosen], values[chosen], count)
        self._series = np.array([total(row, is_near & is_smooth) for row in series])
        self._rough_mass = total(series[0], is_near & ~is_smooth)
        self.near_mass, self.far_mass = total(series[0], is_near), total(series[0], ~is_near)
        lengths = (strips.high - strips.low) * np.abs(strips.stop - strips.start)
        self.far_squares = total(series.min(axis=0) ** 2 / lengths, ~is_near) * (self._right - self._left)
        self._far_remainders = total(series.min(axis=0), ~is_near)

    def remainders(self, nodal: Array) -> Array:
        """For each cell, the distance from polynomials of the image of this function, whose rows are in order too."""
        lengths, degree, sizes = self._right - self._left, self._degree, largest_sizes(1, nodal)
        far = np.minimum(self._far_remainders * sizes.max(), np.sqrt(self.far_squares / lengths * (sizes**2 @ lengths)))
        powers, fit_errors = self._on_windows(nodal)
        binomials = np.array([[math.comb(i, j) for i in range(degree + 1)] for j in range(degree + 1)])
        series = binomials @ np.abs(powers).T * (lengths / np.ptp(self._ends, axis=0)) ** np.arange(degree + 1)[:, None]
        smooth = times(self._series[:0:-1], series).sum(axis=0)
        return far + smooth + times(self._rough_mass, series[0]) + times(self.near_mass, fit_errors)

    def _on_windows(self, nodal: Array) -> tuple[Array, Array]:
        """The coefficients of one polynomial on each window, taken as (−1, 1), and how far the function is from it."""
        nodes, (start, end) = chebyshev.chebpts1(self._degree + 1), self._ends
        points = (start + end)[:, None] / 2 + (end - start)[:, None] / 2 * nodes
        values = self._values(nodal, (np.searchsorted(self._left, points, side="right") - 1).clip(0), points)
        powers = np.linalg.solve(np.vander(nodes, increasing=True), values.T).T
        first = np.searchsorted(self._right, start, side="right")
        counts = np.searchsorted(self._left, end) - first
        windows = np.arange(len(nodal)).repeat(counts)
        cells = np.arange(len(windows)) - (np.cumsum(counts) - counts - first)[windows]
        low, high = np.maximum(self._left[cells], start[windows]), np.minimum(self._right[cells], end[windows])
        points = low[:, None] + (high - low)[:, None] * element_of(1, nodal).nodes[:, 0]
        places = 2 * (points.T - start[windows]) / (end - start)[windows] - 1
        fit = np.polynomial.polynomial.polyval(places, powers[windows].T, tensor=False).T
        fit_errors = np.zeros(len(nodal))
        np.maximum.at(fit_errors, windows, largest_sizes(1, self._values(nodal, cells[:, None], points) - fit))
        return powers, fit_errors

    def _values(self, nodal: Array, cells: Array, points: Array) -> Array:
        places = (points - self._left[cells]) / (self._right - self._left)[cells]
        return (element_of(1, nodal).tabulate(places[:, :, None]) * nodal[cells]).sum(axis=2)

    def _resolved(self, strips: _Strips, accuracy: float) -> tuple[_Strips, Array]:
        done, count, settled = list[tuple[_Strips, Array]](), 0, np.zeros(2 * len(self._left))
        for rounds_left in reversed(range(MAX_ROUNDS)):
            series, on_line = self._series_on(strips)
            groups = 2 * strips.cells + np.isnan(strips.start)  # inside and outside the window of each cell
            total = functools.partial(np.bincount, groups, minlength=len(settled))
            masses, upper = (settled + total(np.nan_to_num(own[0], posinf=0)) for own in (on_line, series))
            # What may still be hidden counts too, so that the tails of a peak wait until the peak is known.
            typical = max(np.median(masses[::2] + masses[1::2]), 1e-6 * np.median(upper[::2] + upper[1::2]))
            is_crude = series.min(axis=0) > CRUDE * on_line.min(axis=0) + STRIP_FRACTION * accuracy * typical + 1e-300
            least = np.maximum(masses[groups], 1e-4 * typical)
            is_crude |= series[0] > CRUDE_MASS * on_line[0] + STRIP_FRACTION * least + 1e-300
            is_crude &= (strips.high > 1e-100) & (strips.high - strips.low > 1e-14 * strips.high)
            count += len(strips.cells)
            is_crude &= rounds_left > 0 and count + 4 * is_crude.sum() < MAX_STRIPS + 16 * len(self._left)
            settled += total(np.where(is_crude, 0, np.nan_to_num(on_line[0], posinf=0)))
            done.append((strips.among(~is_crude), series[:, ~is_crude]))
            if not is_crude.any():
                break
            strips = strips.among(is_crude).divided()
        return _Strips(*map(np.concatenate, zip(*(own for own, _ in done), strict=True))), np.hstack(
            [s for _, s in done]
        )

    def _series_on(self, strips: _Strips) -> list[Array]:
        """Bounds on the size and on the Taylor coefficients in t of the integral over each strip, and what its middle
        line alone suggests for them. One call encloses both, since for a few strips its fixed cost is the most of it.
        """
        middle = (strips.low + strips.high) / 2
        both = _Strips(*map(np.append, strips, strips._replace(low=middle, high=middle)))
        parts = [self._enclosed(both.among(part)) for part in chunks(len(both.cells), 8)]
        return [times(half, strips.high - strips.low) for half in np.hsplit(np.hstack(parts), 2)]

    def _enclosed(self, strips: _Strips) -> Array:
        left, right, order = self._left[strips.cells], self._right[strips.cells], max(self._degree + 1, 2)
        t, fraction = np.array([left, left, right, right]), np.array([strips.low, strips.high] * 2)
        moves, radius = np.isnan(strips.start), (right - left) / 2
        start = np.where(moves, t, strips.start)
        reach = strips.stop - start
        # At an end of the domain all paths meet on the diagonal. If the kernel has no bound there, a wider set of
        # parallel paths bounds its mass.
        is_widened = moves & self._is_unbounded & ((strips.stop == left) | (strips.stop == right))
        reach = np.where(is_widened, reach[0] + reach[2], reach)
        corners = t, start + fraction * reach, t - start - fraction * reach
        slopes = np.ones((2, 1)), moves * (1 - fraction[:2]), np.where(moves, fraction[:2], 1)
        inputs = {
            Input("coordinate", axis): Enclosure.of_coordinate(own, slope * radius, order)
            for axis, (own, slope) in enumerate(zip(corners, slopes, strict=True))
        }
        inputs[Input("coordinate", 2)].slack[:] = 0  # it keeps its sign
        jacobian = Enclosure.of_coordinate(np.abs(reach), (moves * radius)[None], order)
        with np.errstate(all="ignore"):
            found = multiplied(Enclosing(Program([self._function]), inputs).outputs[0], jacobian)
        series = np.vstack([found.size, found.rows(self._degree + 1)])
        series[1:, is_widened] = np.inf
        if len(at_diagonal := np.flatnonzero(~np.isfinite(series[0]) & (strips.low == 0))):
            inputs = {x: own.among(at_diagonal) for x, own in inputs.items()}
            # The mean along each line of fixed t is at most twice that over the strip.
            series[0, at_diagonal] = 2 * mean_size(self._function, inputs, 2, 1) * jacobian.size[at_diagonal]
        return np.nan_to_num(series, nan=np.inf, posinf=np.inf)


def _with_distance(kernel: Expression) -> Expression:
    """With t − s as a third coordinate, which stays exact however near the diagonal."""
    t, s, r = (leaf("coordinate", axis) for axis in range(3))
    replacements = {t - s: r, s - t: -r}
    for comparison in less, less_equal:
        replacements |= {
            apply(comparison, s, t): apply(comparison, 0, r),
            apply(comparison, t, s): apply(comparison, r, 0),
        }
    return substitute(kernel, replacements)
