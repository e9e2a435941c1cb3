"""The part of a form between clusters of cells that lie apart, with nested Chebyshev bases: an H² matrix.

A block is accepted if its last coefficients are small, and if bounds on the kernel's derivatives show that nothing lies
between its nodes. For an opaque kernel, samples take the place of the bounds. A block that fails is divided, down to
single cells if need be.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import chebyshev

from hilbertvi.discretizations.elements.dofs import chunks
from hilbertvi.discretizations.integral.kernel_function import on_boxes
from hilbertvi.discretizations.integral.line_cells import LineCells
from hilbertvi.discretizations.integral.line_kernel import LineKernel
from hilbertvi.spaces.validation import Array, Matrix

ORDERS = 4, 8, 16  # Chebyshev polynomials on a cluster. The least number that fits most blocks is taken.
APART = 0.85  # the least gap, over the length of the longer cluster
TRIAL_CLUSTERS = 128, 4096  # into so many parts the domain is cut to choose the order
BLOCK_ERROR_FRACTION = 0.01  # of the allowed error, for one block
SAMPLES = 500  # across the domain, at which wide blocks are compared with an opaque kernel
PESSIMISM = 1e3  # by which the bound on a block's error may exceed the accuracy
MAX_BYTES = 2**30 + 2**29  # 1.5 GiB for the blocks. A kernel that needs more counts as incompressible.


class IncompressibleError(Exception):
    """The kernel is rough, or oscillates, on too much of the square."""


class _Blocks(NamedTuple):
    """Between clusters by their numbers in the whole tree."""

    rows: Array
    columns: Array
    coefficients: Array


class FarField:
    """`near` lists the pairs of leaves that it leaves out, and whether they were close or failed the check.

    `error` bounds the Hilbert-Schmidt norm of what it misses of a kernel that can be enclosed.
    """

    def __init__(self, kernel: LineKernel, test: LineCells, trial: LineCells, leaf: int, accuracy: float) -> None:
        self._kernel, self._accuracy, self._sizes = kernel, accuracy, (test.count, trial.count)
        self._cells, self._leaf = len(test.left), leaf
        firsts = np.arange(0, self._cells, leaf)
        self._ends = [np.array([test.left[firsts], test.right[np.minimum(firsts + leaf, self._cells) - 1]])]
        while (count := self._ends[-1].shape[1]) > 1:  # from the leaves to the root
            left, right = self._ends[-1]
            self._ends.append(np.array([left[::2], right[np.minimum(np.arange(1, count + 1, 2), count - 1)]]))
        self._starts = np.cumsum([0, *(ends.shape[1] for ends in self._ends)])
        self.order, self.error = self._chosen_order(), 0.0
        self._refuse_if_hopeless()
        self._blocks: list[_Blocks] = []
        self.near = self._partition()
        self._transfers = [self._transfer(level) for level in range(len(self._ends) - 1)]
        self._test_basis = self._leaf_basis(test)
        same = (test.element, test.at_points) == (trial.element, trial.at_points)
        self._trial_basis = self._test_basis if same else self._leaf_basis(trial)

    def multiply(self, local: Array, transposed: bool = False) -> Array:
        """The product of the far field with values by cell and node, from left to right."""
        into, out_of = (self._test_basis, self._trial_basis)[:: 1 if transposed else -1]
        padded = np.zeros(into.shape[:2])
        padded.ravel()[: len(local)] = local
        moments = np.empty((self._starts[-1], self.order))
        moments[: len(into)] = (padded[:, None] @ into)[:, 0]
        for level, transfer in enumerate(self._transfers):
            lifted = (self._on(level, moments)[:, None] @ transfer)[:, 0]
            self._on(level + 1, moments)[:] = lifted[::2]
            self._on(level + 1, moments)[: len(lifted) // 2] += lifted[1::2]
        fields = self._coupled(moments, transposed)
        for level, transfer in reversed(list(enumerate(self._transfers))):
            above = self._on(level + 1, fields).repeat(2, axis=0)[: len(transfer)]
            self._on(level, fields)[:] += (transfer @ above[:, :, None])[:, :, 0]
        return (out_of @ self._on(0, fields)[:, :, None]).ravel()[: self._cells * self._sizes[transposed]]

    def _on(self, level: int, values: Array) -> Array:
        return values[self._starts[level] : self._starts[level + 1]]

    def _coupled(self, moments: Array, transposed: bool) -> Array:
        products = [
            (moments[rows, None] @ blocks)[:, 0] if transposed else (blocks @ moments[columns, :, None])[:, :, 0]
            for rows, columns, blocks in self._blocks
        ]
        return self._summing[transposed] @ np.vstack(products) if products else np.zeros(moments.shape)

    @functools.cached_property
    def _summing(self) -> list[Matrix]:
        owners = [np.concatenate([blocks[side] for blocks in self._blocks]) for side in (0, 1)]
        count = len(owners[0])
        return [sp.csr_array((np.ones(count), (own, np.arange(count))), (self._starts[-1], count)) for own in owners]

    def _chosen_order(self) -> int:
        """The least that does for blocks beside the diagonal at some middling sizes. Larger blocks get divided."""
        start, length = self._ends[-1][0, 0], self._kernel.length
        width = np.repeat(length / np.array(TRIAL_CLUSTERS), 16)
        s = start + np.tile(np.linspace(0, 1, 16), 2) * (length - 3 * width)
        pair = np.array([s + 2 * width, s + 3 * width]), np.array([s, s + width])
        sides = [pair] if self._kernel.causal else [pair, pair[::-1]]
        fits = (n for n in ORDERS if all(self._fitted(*ends, n)[1].mean() > 0.8 for ends in sides))
        return next(fits, ORDERS[-1]) if self._kernel.is_smooth_on_each_side else ORDERS[-1]

    def _refuse_if_hopeless(self) -> None:
        """A sample of small blocks shows at once what dividing the large ones would show in many seconds."""
        most = MAX_BYTES / (8 * self.order**2)
        levels = [ends for ends in self._ends[1:] if ends.shape[1] ** 2 > 4 * most]
        if not levels:
            return
        ends, count = levels[-1], levels[-1].shape[1]
        columns, rows = np.sort(np.random.default_rng(0).integers(count, size=(2, 400)), axis=0)
        apart = rows - columns > count // 100
        failed = ~self._fitted(ends[:, rows[apart]], ends[:, columns[apart]], self.order)[1]
        if failed.mean() * count**2 > most:  # half of the square, and each block has four parts
            raise IncompressibleError

    def _fitted(self, t_ends: Array, s_ends: Array, order: int) -> tuple[Array, Array, Array]:
        """The Chebyshev coefficients of each block, whether they have fallen far enough, and its size."""
        nodes, transform = _chebyshev(order)
        (t0, t1), (s0, s1), kernel = t_ends, s_ends, self._kernel
        x, y = nodes[:, None, None] * (t1 - t0), nodes[:, None] * (s1 - s0)
        values = kernel(t0 + x, s0 + y, t0 - s0 + x - y)
        coefficients = transform @ (transform @ values.reshape(order, -1)).reshape(order, order, -1)
        tails = np.maximum(*(np.abs(part).max(axis=(0, 1)) for part in (coefficients[-2:], coefficients[:, -2:])))
        widths = np.maximum(t1 - t0, s1 - s0)
        size = np.abs(coefficients[0, 0]) + BLOCK_ERROR_FRACTION * kernel.scale * kernel.length / widths
        blocks, fits = coefficients.transpose(2, 0, 1), tails <= self._accuracy * size
        return blocks, fits, size

    def _accepted(self, t_ends: Array, s_ends: Array) -> tuple[Array, Array]:
        blocks, fits, size = self._fitted(t_ends, s_ends, self.order)
        (t0, t1), (s0, s1), kernel, order = t_ends, s_ends, self._kernel, self.order
        if not kernel.is_opaque:
            errors = self._error_bounds(t_ends, s_ends, self._accuracy * size)
            fits &= errors <= PESSIMISM * self._accuracy * size
            self.error = math.hypot(self.error, math.sqrt(errors[fits] ** 2 @ ((t1 - t0) * (s1 - s0))[fits]))
            return blocks, fits
        counts = 2 ** np.ceil(np.log2(SAMPLES * np.maximum(t1 - t0, s1 - s0) / kernel.length))
        for count in np.unique(counts[fits & (counts >= order)]):
            wide = np.flatnonzero(fits & (counts == count))
            fit_error = self._fit_error(t_ends[:, wide], s_ends[:, wide], blocks[wide], int(count))
            fits[wide] = fit_error <= 10 * self._accuracy * size[wide]
        return blocks, fits

    def _error_bounds(self, t_ends: Array, s_ends: Array, enough: Array) -> Array:
        """On the interpolation in each block. One bound for the whole square serves where it gives `enough`."""
        lengths = np.array([t_ends[1] - t_ends[0], s_ends[1] - s_ends[0]])
        with np.errstate(all="ignore"):
            errors = self._on_whole_square * (lengths.max(axis=0) / self._kernel.length) ** self.order
        if len(own := np.flatnonzero(~(errors <= enough))):
            errors[own] = self._enclosed(t_ends[:, own], s_ends[:, own])
        return errors

    @functools.cached_property
    def _on_whole_square(self) -> Array:
        return self._enclosed(self._kernel.ends[:, None], self._kernel.ends[:, None])

    def _enclosed(self, t_ends: Array, s_ends: Array) -> Array:
        """n points leave at most 4·2⁻ⁿ times the n-th Taylor bound, in t and in s."""
        low, high = (np.tile(own, 2) for own in np.stack([t_ends, s_ends], axis=1))
        reach = np.eye(2).repeat(t_ends.shape[1], axis=1) * (high - low) / 2
        found, lebesgue = on_boxes(self._kernel.off_diagonal, low, high, reach, self.order), 1 + math.log(self.order)
        with np.errstate(all="ignore"):
            bounds = np.fmin(4 * found.rows(self.order)[-1] / 2**self.order, (1 + lebesgue) * found.remainder(0))
        return lebesgue * bounds.reshape(2, -1).sum(axis=0)

    def _fit_error(self, t_ends: Array, s_ends: Array, blocks: Array, count: int) -> Array:
        """The largest error of each block on an even grid, for a feature may lie between its nodes."""
        fractions = (np.arange(count) + 0.5) / count
        basis = chebyshev.chebvander(2 * fractions - 1, blocks.shape[1] - 1)
        t, s = (start[:, None] + np.outer(end - start, fractions) for start, end in (t_ends, s_ends))
        t, s = t[:, :, None], s[:, None, :]
        return np.abs(self._kernel(t, s, t - s) - basis @ blocks @ basis.T).max(axis=(1, 2))

    def _partition(self) -> tuple[Array, Array, Array]:
        rows, columns, stored = np.zeros(1, int), np.zeros(1, int), 0
        for level in reversed(range(len(self._ends))):
            ends = self._ends[level]
            if level < len(self._ends) - 1:
                rows = (2 * rows[:, None] + [0, 0, 1, 1]).ravel()
                columns = (2 * columns[:, None] + [0, 1, 0, 1]).ravel()
                real = (np.maximum(rows, columns) < ends.shape[1]) & ((rows >= columns) | (not self._kernel.causal))
                rows, columns = rows[real], columns[real]
            (t0, t1), (s0, s1) = ends[:, rows], ends[:, columns]
            apart = np.maximum(t0 - s1, s0 - t1) >= APART * np.maximum(t1 - t0, s1 - s0)
            candidates, done = np.flatnonzero(apart), np.zeros(len(rows), bool)
            if (stored + len(candidates)) * 8 * self.order**2 > MAX_BYTES:
                raise IncompressibleError
            for part in (candidates[chunk] for chunk in chunks(len(candidates), self.order**2 // 8)):
                coefficients, fits = self._accepted(ends[:, rows[part]], ends[:, columns[part]])
                done[part], kept = fits, part[fits]
                first = self._starts[level]
                self._blocks.append(
                    _Blocks(first + rows[kept], first + columns[kept], np.ascontiguousarray(coefficients[fits]))
                )
            stored += int(done.sum())
            rows, columns, failed = rows[~done], columns[~done], apart[~done]
        return rows, columns, failed

    def _transfer(self, level: int) -> Array:
        """Entry [c, i, j] is coefficient i, on the child c, of its parent's polynomial j."""
        (left, right), (nodes, transform) = self._ends[level], _chebyshev(self.order)
        start, end = self._ends[level + 1].repeat(2, axis=1)[:, : len(left)]
        fractions = ((left - start) / (end - start))[:, None] + np.outer((right - left) / (end - start), nodes)
        return transform @ chebyshev.chebvander(2 * fractions - 1, self.order - 1)

    def _leaf_basis(self, cells: LineCells) -> Array:
        """Shape (leaves, what is measured in one, order)."""
        places, measure = cells.rule((self.order + cells.element.degree) // 2 + 1)
        start, end = self._ends[0].repeat(self._leaf, axis=1)[:, : self._cells]
        basis = np.zeros((self._ends[0].shape[1] * self._leaf, cells.count, self.order))
        for part in chunks(self._cells, len(places)):
            fractions = (cells.left[part] - start[part] + np.outer(places, cells.lengths[part])) / (end - start)[part]
            values = np.moveaxis(chebyshev.chebvander(2 * fractions - 1, self.order - 1), -1, 0)
            basis[part] = (measure.T @ values * cells.lengths[part]).T
        return basis.reshape(-1, self._leaf * cells.count, self.order)

    @property
    def entries(self) -> int:
        return sum(blocks.coefficients.size for blocks in self._blocks)

    def sparse_pieces(self) -> tuple[Matrix, Matrix, Matrix]:
        """E, A and B with the far field equal to EA⁻¹B. The states are the moments and the fields of all clusters."""
        size = self._starts[-1] * self.order

        def placed(rows: Array, columns: Array, blocks: Array, shape: tuple[int, int]) -> Matrix:
            _, m, n = blocks.shape
            i, j = np.broadcast_arrays(
                rows[:, None, None] * m + np.arange(m)[:, None], columns[:, None, None] * n + np.arange(n)
            )
            used = (np.abs(blocks) > 1e-15 * np.abs(blocks).max(axis=(1, 2), keepdims=True)) & (i < shape[0])
            return sp.csr_array((blocks[used], (i[used], j[used])), shape=shape)

        descent = sp.eye_array(size, format="csr")
        for level, transfer in enumerate(self._transfers):
            children = np.arange(len(transfer))
            descent -= placed(
                self._starts[level] + children, self._starts[level + 1] + children // 2, transfer, (size, size)
            )
        rows, columns, blocks = (np.concatenate(part) for part in zip(*self._blocks, strict=True))
        coupling = placed(rows, columns, blocks, (size, size))
        leaves = np.arange(len(self._test_basis))
        tested, tried = (
            placed(leaves, leaves, basis, (self._cells * count, size))
            for basis, count in zip((self._test_basis, self._trial_basis), self._sizes, strict=True)
        )
        states = sp.block_array([[descent.T, None], [-coupling, descent]], format="csr")
        return (
            sp.hstack([sp.csr_array(tested.shape), tested]),
            states,
            sp.vstack([tried.T, sp.csr_array(tried.T.shape)]),
        )


@functools.cache
def _chebyshev(order: int) -> tuple[Array, Array]:
    """Nodes in (0, 1), and the matrix from values there to coefficients.

    They all but reach the ends, so that a jump which cuts a corner off a block is seen.
    """
    nodes = chebyshev.chebpts2(order) * (1 - 1e-10)
    return (nodes + 1) / 2, np.linalg.inv(chebyshev.chebvander(nodes, order - 1))
