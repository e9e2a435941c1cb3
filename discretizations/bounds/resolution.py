"""Proved integrals and extremes of a function on each cell.

On a piece of measure m, let f be within δ of a polynomial of degree k. A rule with positive weights that is exact for
degree 2k then misses ∫f by at most 2δm, and the norm of f by at most 2δ√m. A polynomial fitted to the same samples is
within (1 + Λ)δ of f, where Λ is its number of coefficients. Enclosures give δ.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hilbertvi.discretizations.assembly.evaluation import evaluate
from hilbertvi.discretizations.assembly.functions import by_region
from hilbertvi.discretizations.assembly.partition import ACCURACY, Accuracy, divided, partition
from hilbertvi.discretizations.assembly.pieces import Pieces
from hilbertvi.discretizations.assembly.remainders import FULL_DEGREE, Data, Remainders, enclosed_inputs
from hilbertvi.discretizations.assembly.screening import Part, screened
from hilbertvi.discretizations.bounds.polynomials import as_function, bernstein, mapped, projection_from_points
from hilbertvi.discretizations.elements.dofs import chunks
from hilbertvi.discretizations.elements.reference import Lagrange, quadrature_rule, reference_mass
from hilbertvi.discretizations.expressions.expression import ZERO, Expression
from hilbertvi.discretizations.expressions.program import Program
from hilbertvi.discretizations.expressions.unbounded import mean_size
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.meshes.topology import CellIndex
from hilbertvi.spaces.validation import Array

WORST_FIRST = 1e-2  # of the norm of all remainders. What is far below it waits, as the tails of a peak should.
SHARPENINGS = 6  # rounds in which the pieces with a crude lower bound are split


class Tolerance(NamedTuple):
    """For the L² norm of the remainders: `absolute`, or a fraction of the norm of the function."""

    absolute: float
    relative: float = 0.0


class Projection(NamedTuple):
    """A polynomial π on each cell, with bounds on ∫|f − π|, ∫(f − π)² and |∫(f − π)q| for its like with |q| ≤ 1."""

    nodal: Array
    sizes: Array
    squares: Array
    moment_errors: Array
    moment_squares: Array  # a bound on the square of the distance from π to the exact projection


class _Batch(NamedTuple):
    """Where f is unbounded its `values` are zero, and `remainders` is its root mean square."""

    pieces: Pieces
    degree: int
    values: Array
    remainders: Array
    low: Array
    high: Array

    @property
    def rule(self) -> tuple[Array, Array]:
        return quadrature_rule(self.pieces.mesh.dim, 2 * self.degree)


class Resolution:
    """Samples of f − `less`, with their remainders. `less` is a polynomial of at most this degree on each cell.

    A `tolerance` that is a number scales the accuracy of quadrature, which is for integrals and not for norms.
    """

    def __init__(
        self,
        f: Expression,
        mesh: Mesh,
        degree: int,
        tolerance: Tolerance | float = 1.0,
        *,
        cells: CellIndex | Pieces = slice(None),
        less: Expression = ZERO,
    ) -> None:
        self._mesh, self._batches = mesh, list[_Batch]()
        pieces = cells if isinstance(cells, Pieces) else Pieces(mesh, cells)
        for places, formula in by_region(f, mesh, pieces.cells) if len(pieces) else ():
            for part, enclosed in _parts(formula, less, pieces.among(places), degree, tolerance):
                self._batches += _sampled(part, enclosed, -less if enclosed is formula else ZERO)

    def squares(self, less: Array | None = None) -> Array:
        """For each cell, a bound on the integral of the square, perhaps after taking off another polynomial."""
        return self._sizes(less)[1]

    def _sizes(self, less: Array | None) -> Array:
        """Bounds on the integrals of the absolute value and of the square."""
        sizes = np.zeros((2, self._mesh.num_cells))
        for batch, values in self._values_less(less):
            root = np.sqrt(values**2 @ batch.rule[1]) + 2 * batch.remainders
            if less is None:
                root = np.fmin(root, np.maximum(-batch.low, batch.high))
            for power, row in enumerate(sizes, 1):
                np.add.at(
                    row, batch.pieces.indices, np.where(np.isnan(root), np.inf, root**power) * batch.pieces.measures
                )
        return sizes

    def norm(self) -> float:
        return math.sqrt(self.squares().sum())

    def integral(self) -> tuple[float, float]:
        """The integral of the function, and a bound on its error."""
        value = sum(batch.values @ batch.rule[1] @ batch.pieces.measures for batch in self._batches)
        return float(value), float(sum(2 * batch.remainders @ batch.pieces.measures for batch in self._batches))

    def projection(self, degree: int) -> Projection:
        mesh, element = self._mesh, Lagrange(self._mesh.dim, degree)
        nodal, errors = np.zeros((mesh.num_cells, len(element.nodes))), np.zeros((2, mesh.num_cells))
        inverse_mass = np.linalg.inv(reference_mass(element, element))
        for batch in self._batches:
            pieces, (points, weights) = batch.pieces, batch.rule
            if pieces.corners is None:
                nodal[pieces.cells] = mapped(batch.values, projection_from_points(mesh.dim, degree, 2 * batch.degree))
            else:
                table = element.tabulate(pieces.geometry(points).reference)
                moments = np.einsum("cq,cqn->cn", batch.values * weights, table) * pieces.fractions[:, None]
                np.add.at(nodal, pieces.indices, moments @ inverse_mass)
            for power, row in enumerate(errors, 1):
                np.add.at(row, pieces.indices, (2 * batch.remainders) ** power * pieces.measures)
        # The first is by the largest value that a polynomial of norm one can have.
        moment_squares = np.minimum((len(element.nodes) * errors[0]) ** 2 / mesh._measures, errors[1])
        sizes, squares = self._sizes(nodal)
        return Projection(nodal, sizes, squares, errors[0], moment_squares)

    def extremes(self, less: Array | None = None) -> tuple[Array, Array]:
        """For each cell, numbers below and above all values."""
        least, largest = np.full(self._mesh.num_cells, np.inf), np.full(self._mesh.num_cells, -np.inf)
        for batch, values in self._values_less(less):
            low, high = _range(batch, values)
            np.minimum.at(least, batch.pieces.indices, low)
            np.maximum.at(largest, batch.pieces.indices, high)
        return least, largest

    def sampled_extremes(self) -> tuple[Array, Array]:
        """For each cell, the least and the largest of the samples, which lie in every feature."""
        least, largest = np.full(self._mesh.num_cells, np.inf), np.full(self._mesh.num_cells, -np.inf)
        for batch in self._batches:
            is_bounded = np.isfinite(batch.high - batch.low)
            np.minimum.at(least, batch.pieces.indices, np.where(is_bounded, batch.values.min(axis=1), -np.inf))
            np.maximum.at(largest, batch.pieces.indices, np.where(is_bounded, batch.values.max(axis=1), np.inf))
        return least, largest

    def _values_less(self, less: Array | None) -> Iterator[tuple[_Batch, Array]]:
        f = ZERO if less is None else as_function(self._mesh, less)
        for batch in self._batches:
            yield batch, batch.values if f is ZERO else batch.values - evaluate(f, batch.pieces.geometry(batch.rule[0]))


def _range(batch: _Batch, values: Array) -> tuple[Array, Array]:
    """On each piece, of the function that has these values and differs from the batch's by a polynomial."""
    dim = batch.pieces.mesh.dim
    hull = lambda own: bernstein(dim, mapped(own, projection_from_points(dim, batch.degree, 2 * batch.degree)))
    fit, shift = hull(values), np.zeros((1, 1)) if values is batch.values else hull(values - batch.values)
    margin = (1 + fit.shape[1]) * np.where(np.isfinite(batch.high - batch.low), batch.remainders, np.inf)
    low = np.fmax(fit.min(axis=1) - margin, batch.low + shift.min(axis=1))
    return low, np.fmin(fit.max(axis=1) + margin, batch.high + shift.max(axis=1))


def lower_bounds(f: Expression, mesh: Mesh, cells: CellIndex = slice(None)) -> Array:
    """A lower bound of f on each cell. If f is positive there, the bound is seldom below half of its least value."""
    least, pieces = np.full(mesh.num_cells, np.inf), Pieces(mesh, cells)
    if f.number is not None:
        least[cells] = f.number
        return least
    for rounds_left in reversed(range(SHARPENINGS)):
        crude = []
        for batch in Resolution(f, mesh, 3, cells=pieces)._batches:
            low, seen = _range(batch, batch.values)[0], batch.values.min(axis=1)
            is_crude = (low < seen / 2) & (seen > 0) & (batch.remainders < seen / 100) & bool(rounds_left)
            np.minimum.at(least, batch.pieces.indices[~is_crude], low[~is_crude])
            crude += [batch.pieces.among(np.flatnonzero(is_crude))] if is_crude.any() else []
        if not crude:
            break
        pieces = Pieces.joined(crude).split()
    return least


def _parts(
    f: Expression, less: Expression, pieces: Pieces, degree: int, tolerance: Tolerance | float
) -> Iterator[tuple[Part, Expression]]:
    """Each with the function that its bounds are for."""
    if not isinstance(tolerance, Tolerance):
        accuracy = Accuracy(*(tolerance * level for level in ACCURACY[pieces.mesh.dim]))
        yield from ((part, f) for part in partition([f], pieces, degree, accuracy).parts)
        return
    full, volume = max(FULL_DEGREE[pieces.mesh.dim], degree), pieces.mesh._running_measure[-1]
    if f.kinds == {"coordinate"} and pieces.corners is None:
        parts, pieces = screened(Data([f], degree, full), pieces, np.array([tolerance.absolute / math.sqrt(volume)]))
        yield from ((part, f) for part in parts)
    if len(pieces):
        data = _SquareIntegrable([f - less], degree, full)
        data.tolerances += tolerance.absolute / math.sqrt(2 * volume)
        parts = divided(data, pieces, _InNorm(tolerance, volume))
        yield from ((part, f - less) for part in parts)


def _sampled(part: Part, enclosed: Expression, polynomial: Expression) -> Iterator[_Batch]:
    (remainders,), (low,), (high,) = part.bounds()
    points, _ = quadrature_rule(part.pieces.mesh.dim, 2 * part.degree)
    for chunk in chunks(len(part.pieces), len(points)):
        pieces = part.pieces.among(chunk)
        geometry = pieces.geometry(points)
        values, own = np.array(evaluate(enclosed, geometry)), np.array(remainders[chunk])
        if len(unbounded := np.flatnonzero(~np.isfinite(high[chunk] - low[chunk]))):
            values[unbounded], own[unbounded] = 0, _root_mean_squares(enclosed, pieces.among(unbounded))
        # A piece may be so thin that rounding moves its points across a jump.
        batch = _Batch(
            pieces, part.degree, values.clip(low[chunk, None], high[chunk, None]), own, low[chunk], high[chunk]
        )
        if polynomial is not ZERO:
            values = batch.values + evaluate(polynomial, geometry)
            batch = batch._replace(values=values, low=np.full(len(own), -1e300), high=np.full(len(own), 1e300))
        yield batch


def _root_mean_squares(f: Expression, pieces: Pieces) -> Array:
    if f.number is not None or "opaque" in f.kinds:
        return np.full(len(pieces), abs(f.number or np.inf))
    return np.nan_to_num(
        mean_size(f, enclosed_inputs(Program([f]), pieces, 2), pieces.mesh.dim, 2), nan=np.inf, posinf=np.inf
    )


class _SquareIntegrable(Data):
    """Where the function is unbounded, its root mean square stands for the remainder."""

    def on(self, pieces: Pieces) -> Remainders:
        found = super().on(pieces)
        if len(unbounded := np.flatnonzero(~np.isfinite(found.full[0]))):
            found.usual[0, unbounded] = found.full[0, unbounded] = _root_mean_squares(
                self.functions[0], pieces.among(unbounded)
            )
        return found


@dataclass(frozen=True)
class _InNorm:
    """A `Judge` that is content when the L² norm of the remainders is within the tolerance."""

    tolerance: Tolerance
    volume: float

    def __call__(self, found: Remainders, measures: Array) -> tuple[Array, Array]:
        squares, samples = found.full[0] ** 2 * measures, np.nan_to_num(found.sample[0], posinf=0, neginf=0)
        allowed = max(self.tolerance.absolute**2, self.tolerance.relative**2 * samples**2 @ measures, 1e-300)
        fractions = np.maximum(measures / self.volume, 1 / len(measures)) / 2
        excess = squares / (fractions * max(allowed, WORST_FIRST**2 * squares[np.isfinite(squares)].sum()))
        return np.where(squares.sum() <= allowed, 0, excess), np.sqrt(allowed / self.volume) * np.ones((1, 1))
