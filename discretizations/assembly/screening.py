"""Settles most cells of a fine mesh at once, by enclosing the data on boxes that each hold many of them.

A bound on the derivatives throughout a box holds in all its cells. So the number of enclosures depends on the data,
and on the mesh only along their jumps and kinks.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hilbertvi.discretizations.assembly.functions import by_region
from hilbertvi.discretizations.assembly.pieces import Pieces
from hilbertvi.discretizations.assembly.remainders import Data
from hilbertvi.discretizations.expressions.calculus import is_continuous_in
from hilbertvi.discretizations.expressions.enclosing import Enclosing
from hilbertvi.discretizations.expressions.enclosure import Enclosure, times
from hilbertvi.discretizations.expressions.expression import Expression, Input
from hilbertvi.discretizations.expressions.program import Program
from hilbertvi.discretizations.meshes.topology import as_indices
from hilbertvi.spaces.validation import Array

FEW_CELLS = 256  # which cost no more to enclose than one box does, since NumPy's overhead is all of it
CELLS_IN_A_BOX = 4  # at least, on average
# The grids on which the data are enclosed, from coarse to fine, by the dimension.
BOXES_A_SIDE = {1: (64, 4096, 2**18), 2: (16, 64, 256, 1024), 3: (8, 16, 32, 64)}


class Bounds(NamedTuple):
    """Each has a row for each function, and a column for each piece."""

    remainder: Array
    low: Array
    high: Array


class Part(NamedTuple):
    """Pieces on which the data are close to polynomials of one degree. Quadrature seldom asks how close."""

    pieces: Pieces
    degree: int
    bounds: Callable[[], Bounds]


def box_inputs(low: Array, high: Array, reach: Array, order: int) -> dict[Input, Enclosure]:
    """The coordinates on boxes, for directions that go at most `reach` along each axis. All have shape (dim, boxes)."""
    upper = _corner_signs(len(low))
    corners, slopes = np.where(upper, high[:, None], low[:, None]), np.where(upper, reach[:, None], -reach[:, None])
    return {Input("coordinate", i): Enclosure.of_coordinate(corners[i], slopes[i], order) for i in range(len(low))}


@functools.cache
def _corner_signs(dim: int) -> Array:
    return (np.arange(2**dim) >> np.arange(dim)[:, None] & 1).astype(bool)[:, :, None]


def screened(data: Data, cells: Pieces, tolerances: Array) -> tuple[list[Part], Pieces]:
    """The parts on which each remainder is within its tolerance, and the cells that are left."""
    mesh, parts = cells.mesh, list[Part]()
    if mesh.dim < mesh.points.shape[1] and not all(is_continuous_in(f, "coordinate") for f in data.functions):
        return parts, cells  # what holds almost everywhere in a box may fail on all of a facet
    low, high = (own[:, cells.cells] for own in mesh._cell_boxes)
    start, end, radii = low.min(axis=1, keepdims=True), high.max(axis=1, keepdims=True), (high - low) / 2
    enclosures, reach = on_one_box(data.functions, tuple(start.flat), tuple(end.flat), data.order), (end - start) / 2
    # One box is too crude to show that the cheaper degree will not do, which matters if the cells are many.
    for degree in [data.degree, data.full_degree][: 1 + (len(cells) <= FEW_CELLS)]:
        bounds = functools.partial(_inherited, enclosures, degree, np.zeros(1, int))
        if (bounds(radii.max(axis=1, keepdims=True), reach).remainder[:, 0] <= tolerances).all():
            return [Part(cells, degree, functools.partial(bounds, radii, reach))], cells.among(np.zeros(0, int))
    for side in BOXES_A_SIDE[len(low)] if len(cells) > FEW_CELLS else ():
        boxes, count = _boxes_of((low + high) / 2, start, end, side)
        if len(cells) <= max(FEW_CELLS, CELLS_IN_A_BOX * count):
            break
        radii = (high - low) / 2
        reach = _largest(radii, boxes, count)
        inputs = box_inputs(-_largest(-low, boxes, count), _largest(high, boxes, count), reach, data.order)
        enclosures, left = Enclosing(data.program, inputs).outputs, np.ones(len(boxes), bool)
        for degree in range(data.degree, data.full_degree + 1):
            with np.errstate(all="ignore"):
                fits: Any = (np.array([f.remainder(degree) for f in enclosures]) <= tolerances[:, None]).all(axis=0)
            if (chosen := fits[boxes] & left).any():
                left &= ~chosen
                chosen = slice(None) if chosen.all() else np.flatnonzero(chosen)
                bounds = functools.partial(_inherited, enclosures, degree, boxes[chosen], radii[:, chosen], reach)
                parts.append(Part(cells.among(chosen), degree, bounds))
        if not left.all():
            rest = np.flatnonzero(left)
            cells, low, high = cells.among(rest), low[:, rest], high[:, rest]
        if not len(cells):
            break
    return parts, cells


def is_below(f: Expression, cells: Pieces, ceilings: Array) -> Array:
    """For each cell, whether an interval proves that f is less than its ceiling. That is crude, but cheap."""
    is_proved = np.zeros(len(cells), bool)
    for places, formula in by_region(f, cells.mesh, cells.cells) if len(cells) else ():
        left, program = as_indices(places, len(cells)), Program([formula])
        positions = cells.among(places).positions
        low, high = positions.min(axis=1), positions.max(axis=1)
        start, end = low.min(axis=1, keepdims=True), high.max(axis=1, keepdims=True)
        for side in BOXES_A_SIDE[len(low)]:
            boxes, count = _boxes_of((low + high) / 2, start, end, side)
            lowest, highest = -_largest(-low, boxes, count), _largest(high, boxes, count)
            (found,) = Enclosing(program, box_inputs(lowest, highest, (highest - lowest) / 2, 2)).outputs
            is_proved[left] = found.high[boxes] < ceilings[left]
            # Smaller boxes are tried where the interval leaves it open.
            rest = np.flatnonzero(~is_proved[left] & (found.low[boxes] < ceilings[left]))
            if len(left) <= CELLS_IN_A_BOX * count or not len(rest):
                break
            left, low, high = left[rest], low[:, rest], high[:, rest]
    return is_proved


@functools.lru_cache(maxsize=64)
def on_one_box(
    functions: tuple[Expression, ...], start: tuple[float, ...], end: tuple[float, ...], order: int
) -> list[Enclosure]:
    """It serves every mesh of the domain."""
    low, high = np.array([start, end])[:, :, None]
    return Enclosing(Program(functions), box_inputs(low, high, (high - low) / 2, order)).outputs


def _boxes_of(centres: Array, start: Array, end: Array, side: int) -> tuple[Array, int]:
    """Numbers the boxes of a grid that hold some of the centres."""
    places = ((centres - start) * (side / np.where(end > start, end - start, 1))).astype(int).clip(0, side - 1)
    boxes = np.ravel_multi_index(tuple(places), (side,) * len(places))
    number = np.cumsum(np.bincount(boxes) > 0) - 1
    return number[boxes], int(number[-1]) + 1


def _largest(values: Array, boxes: Array, count: int) -> Array:
    largest = np.full((len(values), count), -np.inf)
    for row, own in zip(largest, values, strict=True):
        np.maximum.at(row, boxes, own)
    return largest


def _inherited(enclosures: list[Enclosure], degree: int, boxes: Array, radii: Array, reach: Array) -> Bounds:
    """On a cell that is smaller than the reach of its box, the j-th Taylor bound shrinks by the j-th power."""

    def remainder(f: Enclosure) -> Array:
        rows = f.rows(min(degree + 1, f.order))[:, boxes]
        shrunk = times(rows, np.maximum(ratios ** np.arange(1, len(rows) + 1)[:, None], 1e-300))
        return np.minimum(shrunk.min(axis=0), f.remainder(degree)[boxes])

    with np.errstate(all="ignore"):
        ratios = np.fmax(radii / reach[:, boxes], 0).max(axis=0)
        remainders = np.array([remainder(f) for f in enclosures])
    low, high = (np.array([getattr(f, end)[boxes] for f in enclosures]) for end in ("low", "high"))
    return Bounds(remainders, np.broadcast_to(low, remainders.shape), np.broadcast_to(high, remainders.shape))
