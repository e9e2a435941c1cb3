"""Integrals of a function against the basis on each cell."""

from __future__ import annotations

import functools
import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from hilbertvi.discretizations.elements.dofs import chunks
from hilbertvi.discretizations.elements.reference import Element, Lagrange, quadrature_rule, reference_weights
from hilbertvi.discretizations.forms.functions import Sites, evaluate, is_number, pointwise, vectors_in
from hilbertvi.discretizations.forms.policy import SMOOTH_MISFIT, Integration
from hilbertvi.discretizations.meshes.affine import determinants
from hilbertvi.discretizations.meshes.ancestry import corners_in_ancestor, descends_from
from hilbertvi.discretizations.meshes.location import nearest_cells, reference_points
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.meshes.topology import drawn_inwards, reference_centre, reference_corners, split_corners
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import EPS, Array, present

LEAST_PIECES = 256  # so that a coarse mesh does not step over a narrow feature
LARGEST_PIECE = 4  # times the mean size of that many, which matters on a mesh that is fine in one place only
SPARE_PIECES = 2**16


@dataclass
class _Pieces:
    """Simplices inside cells, by the reference coordinates of their corners. None means whole cells."""

    cells: Array
    corners: Array | None = None

    def split(self, dim: int, chosen: Any = slice(None)) -> _Pieces:
        cells = self.cells[chosen]
        whole = np.broadcast_to(reference_corners(dim), (len(cells), dim + 1, dim))
        return _Pieces(cells.repeat(2**dim), split_corners(whole if self.corners is None else self.corners[chosen]))

    def measures(self, mesh: Mesh, part: slice = slice(None)) -> Array:
        if self.corners is None:
            return mesh._measures[self.cells[part]]
        corners = self.corners[part]
        return mesh._measures[self.cells[part]] * np.abs(determinants(corners[:, 1:] - corners[:, :1]))

    def in_cells(self, part: slice, points: Array) -> Array:
        """From reference coordinates in the pieces to those in their cells."""
        corners = present(self.corners)[part]
        return corners[:, :1] + points @ (corners[:, 1:] - corners[:, :1])

    def among(self, chosen: Array) -> _Pieces:
        return _Pieces(self.cells[chosen], None if self.corners is None else self.corners[chosen])

    def sites(self, mesh: Mesh, part: slice, points: Array) -> tuple[Sites, Array]:
        """A rule's points on some of the pieces, and the measures of those."""
        if self.corners is None:
            cells = part if len(self.cells) == mesh.num_cells else self.cells[part]
            return Sites(mesh, cells, points), mesh._measures[cells]
        return Sites(mesh, self.cells[part], self.in_cells(part, points)), self.measures(mesh, part)


def moments(mesh: Mesh, f: Any, element: Element, square: bool = False, pieces: int = LEAST_PIECES) -> Array:
    """∫ f·φⱼ over each cell, in shape (cells, nodes). With `square`, a last column holds ∫f².

    Data is integrated adaptively. A function of vectors gets a fixed rule, so that an operator
    built from it is a smooth function of them.
    """
    if square and (is_number(f) or mesh.dim == 0 or any(vectors_in(f))):
        return np.hstack([moments(mesh, f, element), moments(mesh, pointwise(np.square, f), Lagrange(mesh.dim, 0))])
    if is_number(f):
        return np.outer(float(f) * mesh._measures, reference_weights(element))
    if mesh.dim == 0:
        return np.array(evaluate(f, Sites(mesh, slice(None), element.nodes)))
    policy = Integration(mesh.dim, element.degree)
    if not (vectors := list(vectors_in(f))):
        return adaptive_moments(mesh, f, element, policy.data_degree, 0.0, policy.screening_degree, square, pieces)
    degree = max(v.space.degree for v in vectors)
    degree = degree + element.degree if isinstance(f, Vector) else policy.nonlinear_degree(degree)
    common = common_refinement(mesh, [v.space.mesh for v in vectors])
    return _sum_by_cell(mesh, common, _integrate(mesh, f, element, common, *quadrature_rule(mesh.dim, degree))[0])


def adaptive_moments(
    mesh: Mesh,
    f: Any,
    element: Element,
    degree: int,
    negligible: float = 0.0,
    screen: int | None = None,
    square: bool = False,
    least_pieces: int = LEAST_PIECES,
) -> Array:
    """Splits the pieces on which two rules disagree, so that kinks and jumps need not lie on nodes.

    Errors that sum to less than `negligible` are not pursued. A cheaper rule of degree `screen` goes
    first, and its values stand on the pieces where f is smooth. No piece stays much larger than the
    domain over `least_pieces`.
    """
    if mesh.dim == 0:
        return moments(mesh, f, element)
    rule = _rule_pair(mesh.dim, degree)
    rtol, budget = Integration(mesh.dim, element.degree).tolerance, SPARE_PIECES + mesh.num_cells // 8
    pieces = common_refinement(mesh, [v.space.mesh for v in vectors_in(f)])
    while len(pieces.cells) < least_pieces:
        pieces = pieces.split(mesh.dim)
    largest = LARGEST_PIECE * mesh._measures.sum() / least_pieces
    with np.errstate(all="ignore"):
        if screen is None:
            values, errors, sizes = _integrate(mesh, f, element, pieces, *rule, square)
        else:
            values, errors, sizes = _integrate(mesh, f, element, pieces, *_screening_rule(mesh.dim, screen), square)
            rough = np.flatnonzero(
                ~(errors <= SMOOTH_MISFIT * _variations(mesh, pieces, values[:, : len(element.nodes)], sizes))
            )
            errors = np.zeros(len(errors))
            values[rough], errors[rough], sizes[rough] = _integrate(
                mesh, f, element, pieces.among(rough), *rule, square
            )
        _require_finite(mesh, pieces, sizes)
        result, total, unresolved = _sum_by_cell(mesh, pieces, values), sizes.sum(), 0.0
        allowed = rtol * _sum_by_cell(mesh, pieces, sizes[:, None])[:, 0]
        allowed += (rtol * total + negligible) / mesh._measures.sum() * mesh._measures
        for depth in range(200, -1, -1):
            large = pieces.measures(mesh) > largest
            rough = np.flatnonzero(large | ~(errors <= allowed[pieces.cells]))
            errors = np.fmin(errors[rough], sizes[rough])
            # The worst go first, and half of the budget stays for the levels below.
            worst = np.lexsort((-errors, ~large[rough]))[: budget // 2 ** (mesh.dim + 1) if depth else 0]
            worst = worst[_divisible(mesh, pieces, rough[worst])]
            unresolved += errors.sum() - errors[worst].sum()
            if not len(worst):
                break
            np.subtract.at(result, pieces.cells[rough[worst]], values[rough[worst]])
            pieces = pieces.split(mesh.dim, rough[worst])
            values, errors, sizes = _integrate(mesh, f, element, pieces, *rule, square)
            _require_finite(mesh, pieces, sizes)
            np.add.at(result, pieces.cells, values)
            budget -= len(pieces.cells)
    if unresolved > 1e-2 * total + negligible:
        warnings.warn(
            f"an integral may be wrong by {unresolved / total:.0%}: the function is singular, or varies "
            "too fast for this mesh. Refine the mesh where it does.",
            stacklevel=3,
        )
    return result


def _variations(mesh: Mesh, pieces: _Pieces, moments: Array, sizes: Array) -> Array:
    """Sizes by which to judge each piece, without a constant that could hide a jump, as 300 K does one of 1 K."""
    integrals, measures = moments @ np.ones(moments.shape[1]), pieces.measures(mesh)
    varying = np.abs(integrals - integrals.sum() / measures.sum() * measures)
    return np.minimum(sizes + sizes.mean(), 4 * (varying + varying.mean()) + 1e-6 * sizes)


@functools.cache
def _screening_rule(dim: int, degree: int) -> tuple[Array, Array, Array]:
    """A rule, and the matrix that gives what a polynomial fit leaves of the samples.

    Points near the corners follow the rule's own, since a straight jump always cuts one off.
    """
    inner, weights = quadrature_rule(dim, degree)
    points = np.vstack([inner, _near_corners(dim)])
    basis = Lagrange(dim, degree // 2 - 1).tabulate(points)
    misfit = np.eye(len(points)) - basis @ np.linalg.pinv(basis)
    # Corners lie furthest from any fit, and weigh least in the integral.
    return points, weights, misfit.T * np.append(weights, np.full(dim + 1, weights.min() / 4))


def _near_corners(dim: int) -> Array:
    return drawn_inwards(reference_corners(dim), 1e-6)


@functools.cache
def _rule_pair(dim: int, degree: int) -> tuple[Array, Array, Array]:
    """The points of two rules, the weights of the better one, and those of their difference."""
    points, weights = quadrature_rule(dim, degree)
    if dim == 1:
        # Lobatto points see a jump close to the ends. Drawn in a little, they avoid a singularity there.
        others = 0.5 + (1 - 1e-9) * (Lagrange(1, len(points) - 1).nodes - 0.5)
        lobatto = Lagrange(1, len(points) - 1)
        other_weights = np.linalg.solve(lobatto.tabulate(others).T, reference_weights(lobatto))
    elif degree <= 4:  # so few inner points would miss a jump that cuts off a corner
        share = 1 / ((dim + 1) * (dim + 2))
        others = np.vstack([reference_centre(dim), _near_corners(dim)])
        other_weights = np.array([1 - (dim + 1) * share] + [share] * (dim + 1))
    else:
        others, other_weights = quadrature_rule(dim, degree - 2)
    return np.vstack([points, others]), weights, np.append(weights, -other_weights)


def _integrate(
    mesh: Mesh,
    f: Any,
    element: Element,
    pieces: _Pieces,
    points: Array,
    weights: Array,
    difference: Array | None = None,
    square: bool = False,
) -> tuple[Array, Array, Array]:
    """For each piece the moments and, given the `difference` of two rules, their error and ∫|f|."""
    count, used = len(pieces.cells), slice(len(weights))
    values = np.empty((count, len(element.nodes) + square))
    errors, sizes = (np.empty(0 if difference is None else count) for _ in range(2))
    # On a part of a cell the moments are taken against the part's own basis, which needs no new table.
    basis = element if pieces.corners is None else Lagrange(mesh.dim, element.degree)
    table = basis.tabulate(points)
    for part in chunks(count, len(points)):
        sites, measures = pieces.sites(mesh, part, points)
        samples = evaluate(f, sites)
        own = _weighted(samples[:, used], weights, table[used]) * measures[:, None]
        if pieces.corners is not None:
            own = np.einsum("cm,cmk->ck", own, element.tabulate(pieces.in_cells(part, basis.nodes)))
        values[part, : own.shape[1]] = own
        if square:
            values[part, -1] = samples[:, used] ** 2 @ weights * measures
        if difference is not None:
            misfits = samples @ difference if difference.ndim == 2 else _weighted(samples, difference, table)
            errors[part] = np.abs(misfits) @ np.ones(misfits.shape[1]) * measures
            sizes[part] = np.abs(samples[:, used]) @ weights * measures
    return values, errors, sizes


def _weighted(samples: Array, weights: Array, table: Array) -> Array:
    return samples @ (weights[:, None] * table)


def _sum_by_cell(mesh: Mesh, pieces: _Pieces, values: Array) -> Array:
    if pieces.corners is None and len(values) == mesh.num_cells:
        return values
    return np.column_stack([np.bincount(pieces.cells, column, mesh.num_cells) for column in values.T])


def _divisible(mesh: Mesh, pieces: _Pieces, chosen: Array) -> Array:
    """Whether the pieces are still large against the spacing of floating-point numbers."""
    origins, edges = mesh._frames(pieces.cells[chosen])
    reference = reference_corners(mesh.dim) if pieces.corners is None else pieces.corners[chosen]
    corners = origins[:, None] + reference @ edges
    return np.ptp(corners, axis=1).max(axis=1) > 1e3 * EPS * np.abs(corners).max(axis=(1, 2))


def _require_finite(mesh: Mesh, pieces: _Pieces, sizes: Array) -> None:
    if not math.isfinite(sizes.sum()):
        corners = mesh.points[mesh.cells[pieces.cells[np.isfinite(sizes).argmin()]]]
        raise ValueError(
            f"the function is NaN or infinite in the cell with corners {corners.tolist()}, so it cannot be "
            "integrated. Make it finite inside every cell."
        )


def common_refinement(mesh: Mesh, meshes: list[Mesh]) -> _Pieces:
    """Pieces on which vectors of other meshes are polynomials too: always in 1D, else if the meshes nest."""
    others = [m for m in meshes if m.dim == mesh.dim == mesh.points.shape[1] and not descends_from(mesh, m)]
    whole = _Pieces(np.arange(mesh.num_cells))
    if not others:
        return whole
    finest = max(others, key=lambda m: m.num_cells)
    if all(descends_from(finest, m) for m in (mesh, *others)):
        return _Pieces(*corners_in_ancestor(finest, mesh))
    if mesh.dim == 1:
        cuts = np.unique(np.concatenate([m.points[:, 0] for m in (mesh, *others)]))
        corners = np.column_stack([cuts[:-1], cuts[1:]])[:, :, None]
    elif finest.num_cells > mesh.num_cells:
        corners = finest.points[finest.cells]
    else:
        return whole
    cells, _, overshoot = nearest_cells(mesh, corners.mean(axis=1))
    cells, corners = cells[overshoot <= 0], corners[overshoot <= 0]
    reference = np.stack([reference_points(mesh, cells, corners[:, v]) for v in range(mesh.dim + 1)], axis=1)
    if mesh.dim == 1:
        return _Pieces(cells, reference)
    covered = np.bincount(cells, np.abs(determinants(reference[:, 1:] - reference[:, :1])), mesh.num_cells)
    if reference.min(initial=0) > -1e-9 and reference.sum(axis=2).max(initial=0) < 1 + 1e-9 and np.allclose(covered, 1):
        return _Pieces(cells, reference)
    while len(whole.cells) < finest.num_cells:
        whole = whole.split(mesh.dim)
    return whole
