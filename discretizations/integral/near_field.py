"""The entries of a form for pairs of cells that lie close together.

Cells that are apart take a product of Gauss rules. For those that touch, the integral runs over the distance r, with
a rule that holds the power of r exactly. Pairs are sorted into groups of like shape and size, and the order of each
group's rule is raised until a sample of it settles.

That needs a kernel that is smooth on each pair. So the rule in r has breaks where the kernel's functions of the
distance need them, and the pairs on which its other factors are not proved smooth are divided into triangles.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp
from scipy.special import roots_jacobi

from hilbertvi.discretizations.assembly.remainders import FULL_DEGREE
from hilbertvi.discretizations.elements.dofs import chunks
from hilbertvi.discretizations.elements.reference import quadrature_rule, reference_weights
from hilbertvi.discretizations.expressions.calculus import degree_in
from hilbertvi.discretizations.expressions.program import Program
from hilbertvi.discretizations.integral.kernel_function import on_boxes
from hilbertvi.discretizations.integral.line_cells import LineCells
from hilbertvi.discretizations.integral.line_kernel import LineKernel
from hilbertvi.discretizations.integral.rough_pairs import rough_entries
from hilbertvi.discretizations.meshes.limits import MAX_DEGREE
from hilbertvi.spaces.validation import EPS, Array, Matrix

APART = 0.45  # a gap of this fraction of the longer cell
SAMPLE, SUSPECT_SAMPLE = 12, 400  # pairs of cells on which a group's rule is tested: usually, and if it is suspect
MAX_POINTS, MAX_EVALUATIONS = 64, 4e8  # in one direction, and for a group
MAX_ENCLOSED = 120  # the degree of a Taylor bound, whose factorial must not overflow
GRADING = 5  # r = x^GRADING makes a logarithm, or a second power, smooth enough in x
PAIR_ERROR_FRACTION = 0.01  # of the allowed error, for one pair

Rule = Callable[[Array, Array, int], Array]


class NearField:
    """After `matrix`, `error` estimates by how much its quadrature misses, relative to the whole operator.

    `rough_error` bounds the norm of what it misses on the pairs that were divided.
    """

    def __init__(self, kernel: LineKernel, test: LineCells, trial: LineCells, accuracy: float) -> None:
        self._kernel, self._test, self._trial, self._accuracy = kernel, test, trial, accuracy
        self.error = self.rough_error = 0.0

    def matrix(self, rows: Array, columns: Array, suspect: Array) -> Matrix:
        """For these pairs of cells, sorted by row. On `suspect` ones the kernel was seen not to be smooth."""
        test, trial = self._test, self._trial
        entries = np.empty((len(rows), test.count, trial.count))
        is_rough = self._is_rough(rows, columns)
        if is_rough.any():
            whole = self._kernel.definition.everywhere
            entries[is_rough], self.rough_error = rough_entries(whole, test, trial, rows[is_rough], columns[is_rough])
        for pairs, rule, sample in self._groups(rows, columns, suspect, is_rough):
            is_unsampled = suspect[pairs[0]] and len(sample) < len(pairs) and not self._kernel.is_opaque
            points = self._settled_order(
                rule, rows[sample], columns[sample], len(pairs), FULL_DEGREE[1] // 2 * is_unsampled
            )
            panels = 1 + len(self._kernel.features.breakpoints) * (rule == self._over_distance) // 8
            for part in chunks(len(pairs), panels * points**2 // 2 + 1):
                entries[pairs[part]] = rule(rows[pairs[part]], columns[pairs[part]], points)
        cells = len(test.left)
        starts = np.append(0, np.cumsum(np.bincount(rows, minlength=cells)))
        return sp.bsr_array((entries, columns, starts), shape=(cells * test.count, cells * trial.count)).tocsr()

    def _is_rough(self, rows: Array, columns: Array) -> Array:
        """Which pairs the kernel is not proved smooth on, apart from its functions of the distance.

        Boxes around many pairs are tried first.
        """
        rest, cells = self._kernel.features.rest, self._test
        # The rules of a very high degree have so many points that they follow more of the kernel.
        degree = min(cells.element.degree, MAX_ENCLOSED) if cells.element.degree > MAX_DEGREE else FULL_DEGREE[1]
        is_rough = np.full(len(rows), degree_in(rest, "coordinate") > degree)
        program, width = Program([rest]), len(cells.left)
        while is_rough.any() and width:
            own = np.flatnonzero(is_rough)
            keys = rows[own] // width * np.int64(len(cells.left)) + columns[own] // width
            keys, box = np.unique(keys, return_inverse=True) if width < len(cells.left) else (keys[:1], 0)
            first = width * np.array(np.divmod(keys, len(cells.left)))
            longest = np.maximum.reduceat(cells.lengths, np.arange(0, len(cells.left), width))[first // width]
            low, high = cells.left[first], cells.right[np.minimum(first + width, len(cells.left)) - 1]
            found = on_boxes(program, low, high, longest / 2, degree + 1)
            with np.errstate(all="ignore"):
                size = np.maximum(self._kernel.scale, np.maximum(found.low, -found.high))
                is_rough[own] = ~(found.remainder(degree) <= self._accuracy * size)[box]
            width = max(width // 16, 1) if width > 1 else 0
        return is_rough

    def _groups(
        self, rows: Array, columns: Array, suspect: Array, is_rough: Array
    ) -> Iterator[tuple[Array, Rule, Array]]:
        cells = self._test
        longer = np.maximum(cells.lengths[rows], cells.lengths[columns])
        gaps = np.maximum(cells.left[rows] - cells.right[columns], cells.left[columns] - cells.right[rows]) / longer
        touching = (rows == columns) if self._kernel.is_smooth_on_each_side else gaps < APART
        if len(breakpoints := self._kernel.features.breakpoints):
            ends = cells.left[rows] - cells.right[columns], cells.right[rows] - cells.left[columns]
            touching |= np.searchsorted(breakpoints, ends[0], side="right") < np.searchsorted(breakpoints, ends[1])
        shapes = np.where(touching, rows == columns, 2 + np.log2(gaps.clip(APART, 16) / APART).astype(np.int16))
        if self._kernel.is_smooth_on_each_side:
            shapes = shapes.clip(max=2)
        sizes = (np.log2(self._kernel.length / longer) / 2).astype(np.int16).clip(0, 12)
        keys = ((sizes * 2 + suspect) * 8 + shapes).astype(np.int16)
        order = np.argsort(keys, kind="stable")
        order = order[~is_rough[order]]
        for pairs in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(order) else ():
            count = SUSPECT_SAMPLE if suspect[pairs[0]] else SAMPLE
            spread = (np.arange(count) * 0.6180339887 % 1 * len(pairs)).astype(int)
            sample = np.unique(pairs[np.append(spread, [gaps[pairs].argmin(), longer[pairs].argmax()])])
            yield pairs, self._over_distance if touching[pairs[0]] else self._by_product, sample

    def _settled_order(self, rule: Rule, rows: Array, columns: Array, count: int, spare: int) -> int:
        kernel, points = self._kernel, max(self._test.element.degree, self._trial.element.degree) + 1 + spare
        most = MAX_POINTS + max(points - spare - 1 - MAX_DEGREE, 0) * 2  # a high degree takes points of its own
        row_sums = kernel.scale * kernel.length * self._test.lengths[rows]
        entries = rule(rows, columns, points)
        while True:
            more = points + max(1, points // 3)
            closer = rule(rows, columns, more)
            errors, sizes = (np.abs(a).sum(axis=(1, 2)) for a in (closer - entries, closer))
            if (errors <= self._accuracy * (sizes + PAIR_ERROR_FRACTION * row_sums)).all():
                return points
            if more > most or count * more**2 > MAX_EVALUATIONS:
                self.error += 2 * errors.mean() * count / (kernel.scale * kernel.length**2 or 1.0)
                return points
            points, entries = more, closer

    def _by_product(self, rows: Array, columns: Array, points: int) -> Array:
        test, trial = self._test, self._trial
        (x, tested), (y, tried) = test.rule(points), trial.rule(points)
        # The pairs run along the last axis, where NumPy's loops are quick.
        x, y = x[:, None, None] * test.lengths[rows], y[:, None] * trial.lengths[columns]
        t, s = test.left[rows] + x, trial.left[columns] + y
        values = self._kernel(t, s, test.left[rows] - trial.left[columns] + x - y).reshape(-1, len(rows))
        entries = tested.T @ (tried.T @ values.reshape(len(tested), len(tried), -1)).reshape(len(tested), -1)
        entries = entries.reshape(-1, len(rows)) * (test.lengths[rows] * trial.lengths[columns])
        return entries.T.reshape(len(rows), test.count, trial.count)

    def _over_distance(self, rows: Array, columns: Array, points: int) -> Array:
        test = self._test
        entries = np.zeros((len(rows), test.count, self._trial.count))
        for side in self._kernel.sides:
            if not len(own := np.flatnonzero(side * (rows - columns) >= 0)):
                continue
            if not test.at_points:
                entries[own] += self._on_one_side(rows[own], columns[own], side, points, None)
                continue
            for i, (node, weight) in enumerate(
                zip(test.element.nodes[:, 0], reference_weights(test.element), strict=True)
            ):
                values = self._on_one_side(rows[own], columns[own], side, points, node)
                entries[own, i] += weight * test.lengths[rows[own], None] * values[:, 0]
        return entries

    def _on_one_side(self, rows: Array, columns: Array, side: int, points: int, node: float | None) -> Array:
        """Where side·(t − s) > 0, for t in the whole cell or at one node.

        x and y run into the two cells from the ends that face one another, so that r = gap + x + y.
        """
        test, trial = self._test, self._trial
        near_t = (test.left if side > 0 else test.right)[rows]
        near_s = (trial.right if side > 0 else trial.left)[columns]
        A, B, gap = test.lengths[rows], trial.lengths[columns], side * (near_t - near_s)
        if node is not None:
            offset = A * (node if side > 0 else 1 - node)
            near_t, gap, A = near_t + side * offset, gap + offset, 0 * A
        pair, r, weights = self._distances(gap, A, B, side, points)
        along, A, B = r - gap[pair], A[pair], B[pair]
        low, high = np.maximum(along - B, 0), np.minimum(along, A)
        degree = test.element.degree + trial.element.degree
        if "coordinate" in self._kernel.features.with_distance.kinds:  # or it is constant along the diagonal
            degree = max(degree, 2 * points - 3)
        inner, inner_weights = quadrature_rule(1, 0 if node is not None else degree)
        x = low + inner * (high - low)
        t = near_t[pair] + side * x
        values = self._kernel.bounded(t, side * r) * inner_weights[:, None] * weights
        basis = lambda cells, fraction: cells.element.tabulate(fraction[..., None])
        tried = basis(trial, 1 - (along - x) / B if side > 0 else (along - x) / B)
        if node is None:
            tested = basis(test, x / A if side > 0 else 1 - x / A) * (values * (high - low))[..., None]
        else:
            tested = values[..., None]
        if trial.element.degree > MAX_DEGREE:  # the BLAS is the quicker only for large matrices
            products = tested.transpose(1, 2, 0) @ tried.transpose(1, 0, 2)
        else:
            products = np.einsum("qpi,qpj->pij", tested, tried)
        summing = sp.csr_array((np.ones(len(pair)), (pair, np.arange(len(pair)))), (len(rows), len(pair)))
        shape = products.shape[1:]
        return (summing @ products.reshape(len(pair), math.prod(shape))).reshape(len(rows), *shape)

    def _distances(self, gap: Array, A: Array, B: Array, side: int, points: int) -> tuple[Array, Array, Array]:
        """A rule in r for each pair, with the power in its weights. It has breaks where a corner is passed."""
        breaks = (gap + np.array([0 * A, np.minimum(A, B), np.maximum(A, B), A + B])).clip(0)
        starts = breaks[:-1].ravel()
        ends = breaks[1:].ravel()
        pair = np.tile(np.arange(len(gap)), 3)
        starts, ends, pair = _divided_at(starts, ends, pair, np.sort(side * self._kernel.features.breakpoints))
        real = ends - starts > EPS * ends
        first, later = real & (starts == 0), real & (starts > 0)
        x, weights = _singular_rule(self._kernel.power, self._kernel.is_rough, points)
        from_zero = (
            pair[first].repeat(len(x)),
            np.outer(ends[first], x),
            np.outer(ends[first] ** (1 - self._kernel.power), weights),
        )
        # Further out, no panel is longer than its distance from zero.
        starts, ends, pair = starts[later], ends[later], pair[later]
        counts = np.ceil(np.log2(ends / starts) - 0.1).clip(1).astype(int)
        own = np.arange(len(counts)).repeat(counts)
        ratio = ((ends / starts) ** (1 / counts))[own]
        place = np.arange(len(own)) - (np.cumsum(counts) - counts)[own]
        low = starts[own] * ratio**place
        x, weights = quadrature_rule(1, 2 * points - 1)
        r = low[:, None] * (1 + np.outer(ratio - 1, x))
        further = pair[own].repeat(len(x)), r, np.outer(low * (ratio - 1), weights) * r**-self._kernel.power
        pair, r, weights = (np.append(a, b) for a, b in zip(from_zero, further, strict=True))
        return pair, r, weights


def _divided_at(starts: Array, ends: Array, pair: Array, breakpoints: Array) -> tuple[Array, Array, Array]:
    """The intervals, cut at the breakpoints that lie in them."""
    if not len(breakpoints):
        return starts, ends, pair
    first = np.searchsorted(breakpoints, starts, side="right")
    counts = (np.searchsorted(breakpoints, ends) - first).clip(0) + 1
    own = np.arange(len(counts)).repeat(counts)
    place = first[own] + np.arange(len(own)) - (np.cumsum(counts) - counts)[own]
    padded = np.concatenate([[-np.inf], breakpoints, [np.inf]])
    return np.maximum(padded[place], starts[own]), np.minimum(padded[place + 1], ends[own]), pair[own]


@functools.lru_cache(maxsize=256)
def _singular_rule(power: float, is_rough: bool, points: int) -> tuple[Array, Array]:
    """For ∫ r^(−power) g(r) on (0, 1)."""
    grading = GRADING if is_rough else 1
    exponent = grading * (1 - power) - 1
    x, weights = roots_jacobi(math.ceil(points * (3 if is_rough else 1)), 0, exponent)
    return ((x + 1) / 2) ** grading, grading * weights / 2 ** (exponent + 1)
