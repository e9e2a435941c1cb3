"""Hierarchically semiseparable (HSS) matrices: compressed from their products, and factorised with any diagonal added.

A matrix of this kind is D + U·A·Uᵀ, where D and U are block diagonal and the smaller A is of the same kind. Integral
operators on a line are, with their sums and products. For a fixed rank every cost here is linear in the size.
The compression follows Levitt and Martinsson, and needs only one set of random samples.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from hilbertvi.spaces.linalg.superlu import SingularMatrixError
from hilbertvi.spaces.validation import Array

Product = Callable[[Array], Array]

SAMPLES = 96, 160, 256, 400, 640  # tried in turn. A rank needs three times as many.
OVERSAMPLING = 8  # samples beyond the rank, which show that nothing was missed
TOLERANCE = 1e-13  # for a matrix of norm one: a little above the rounding of its products
GROWTH = 2.0  # of the tolerance from level to level, since what one level drops is noise to the next


class _Block(NamedTuple):
    """Of D and U. It joins `children` blocks of the level below."""

    diagonal: Array
    basis: Array
    children: int


class _Samples(NamedTuple):
    """`images` has A·tests, and then Aᵀ·tests unless A is symmetric."""

    tests: Array
    images: Array


class Semiseparable:
    """`levels` go from the leaves to the root."""

    def __init__(self, levels: list[list[_Block]]) -> None:
        self._levels = levels

    @staticmethod
    def of(size: int, product: Product, transposed: Product) -> Semiseparable | None:
        """From the products with a matrix of norm about one, and with its transpose.

        It is None if the blocks away from the diagonal have no low rank.
        """
        rng = np.random.default_rng(0)
        is_symmetric = np.linalg.norm(product(v := rng.standard_normal(size)) - transposed(v)) <= TOLERANCE
        products = [product] if is_symmetric else [product, transposed]
        tests, images = np.zeros((size, 0)), np.zeros((len(products), size, 0))
        for count in SAMPLES:
            more = rng.standard_normal((count - tests.shape[1], size))
            tests = np.hstack([tests, more.T])
            images = np.dstack([images, [np.transpose([times(v) for v in more]) for times in products]])
            if (levels := _compressed(_Samples(tests, images))) is not None:
                return Semiseparable(levels)
        return None

    def solver(self, diagonal: Array) -> Product:
        """For the matrix plus this diagonal. Raises SingularMatrixError.

        A block's unknowns z meet the rest through g = Uᵀz and f = A·g alone. Gaussian elimination of z leaves as many
        equations in g and f as the block has rank, and those of its siblings join them one level up.
        """
        levels: list[list[_Elimination]] = []
        for blocks in self._levels:
            counts = [block.children for block in blocks]
            if levels:
                equations = [_joined(levels[-1][part]) for part in _slices(counts)]
            else:
                equations = [(np.diag(diagonal[part]), np.eye(part.stop - part.start)) for part in _slices(counts)]
            levels.append([_Elimination(block, *own) for block, own in zip(blocks, equations, strict=True)])
        return lambda rhs: _solve(levels, rhs)


def _compressed(samples: _Samples) -> list[list[_Block]] | None:
    """None if the samples are too few."""
    size, count = samples.tests.shape
    levels: list[list[_Block]] = []
    ranks, tolerance = [1] * size, TOLERANCE
    while not levels or len(ranks) > 1:
        children = list(_grouped(ranks, count // 2))
        parts, blocks, reduced = _slices([sum(ranks[part]) for part in _slices(children)]), [], []
        for part, joined in zip(parts, children, strict=True):
            own = _Samples(samples.tests[part], samples.images[:, part])
            if (found := _block(own, tolerance if len(children) > 1 else np.inf)) is None:
                return None
            D, U = found
            blocks.append(_Block(D, U, joined))
            outside = own.images - np.array([D, D.T])[: len(own.images)] @ own.tests
            reduced.append(_Samples(U.T @ own.tests, U.T @ outside))
        levels.append(blocks)
        samples = _Samples(*(np.concatenate(own, axis=-2) for own in zip(*reduced, strict=True)))
        ranks, tolerance = [block.basis.shape[1] for block in blocks], GROWTH * tolerance
    return levels


def _block(samples: _Samples, tolerance: float) -> tuple[Array, Array] | None:
    """D and U for these rows. Combinations of the tests that vanish on the block see only what lies outside it."""
    size, count = samples.tests.shape
    if (spare := count - size - OVERSAMPLING) < 0:
        return None
    Q, R = np.linalg.qr(samples.tests.T, mode="complete")
    rotated = samples.images @ Q
    vectors, values, _ = np.linalg.svd(np.hstack(list(rotated[:, :, size:])), full_matrices=False)
    U = vectors[:, values > tolerance * np.sqrt(count - size)]
    if U.shape[1] > spare:
        return None
    fitted = [linalg.solve_triangular(R[:size], own[:, :size].T).T for own in rotated]
    rows, columns = (own - U @ (U.T @ own) for own in (fitted[0], fitted[-1]))
    return rows + U @ (columns @ U).T, U


def _grouped(sizes: list[int], most: int) -> Iterator[int]:
    """How many neighbours join in each block: two, and more while they have no more than `most` unknowns."""
    count = total = 0
    for size in sizes:
        if count >= 2 and total + size > most:
            yield count
            count = total = 0
        count, total = count + 1, total + size
    yield count


def _slices(counts: list[int]) -> list[slice]:
    return [slice(end - count, end) for count, end in zip(counts, np.cumsum(counts).tolist(), strict=True)]


class _Elimination:
    """Of z from on_z·z + on_image·(Dz + Uf) = b and Uᵀz = g. What is left is on_g·g + on_f·f."""

    def __init__(self, block: _Block, on_z: Array, on_image: Array) -> None:
        self.block, (self.size, self.rank) = block, block.basis.shape
        m, r = self.size, self.rank
        system = np.zeros((m + r, m + 2 * r))
        system[:m, :m], system[:m, m + r :] = on_z + on_image @ block.diagonal, on_image @ block.basis
        system[m:, :m], system[m:, m : m + r] = block.basis.T, -np.eye(r)
        sizes = np.abs(system).max(axis=1, initial=0)
        if not (sizes > 0).all():
            raise SingularMatrixError("the matrix is singular")
        system, self._scales = system / sizes[:, None], 1 / sizes[:m]
        self._factors = system[:, :0]
        if m:
            self._factors, self._swaps, info = lapack.dgetrf(system[:, :m])
            if info:
                raise SingularMatrixError("the matrix is singular")
        self._coupling, left = self._eliminated(system[:, m:])
        self.on_g, self.on_f = left[:, :r], left[:, r:]

    def _eliminated(self, columns: Array) -> tuple[Array, Array]:
        """What the columns give z, and their part in the equations that are left."""
        m, factors = self.size, self._factors
        if not columns.size:
            return columns[:m], columns[m:]
        columns = lapack.dlaswp(columns, self._swaps)
        upper = lapack.dtrtrs(factors, columns[:m], lower=True, unitdiag=True)[0]
        return lapack.dtrtrs(factors, upper)[0], columns[m:] - factors[m:] @ upper

    def forward(self, b: Array) -> tuple[Array, Array]:
        z, left = self._eliminated(np.append(self._scales * b, np.zeros(self.rank))[:, None])
        return z[:, 0], left[:, 0]

    def backward(self, z: Array, g: Array, f: Array) -> tuple[Array, Array]:
        """From the z of `forward`, the true z and its image."""
        z = z - self._coupling @ np.append(g, f)
        return z, self.block.diagonal @ z + self.block.basis @ f


def _joined(children: list[_Elimination]) -> tuple[Array, Array]:
    parts = _slices([child.rank for child in children])
    on_g, on_f = np.zeros((2, parts[-1].stop, parts[-1].stop))
    for child, part in zip(children, parts, strict=True):
        on_g[part, part], on_f[part, part] = child.on_g, child.on_f
    return on_g, on_f


def _solve(levels: list[list[_Elimination]], b: Array) -> Array:
    partial = []
    for level in levels:
        parts = _slices([own.size for own in level])
        found, left = zip(*(own.forward(b[part]) for own, part in zip(level, parts, strict=True)), strict=True)
        partial.append(found)
        b = np.concatenate(left)
    g = f = b
    for level, found in zip(levels[::-1], partial[::-1], strict=True):
        blocks = zip(level, found, _slices([own.rank for own in level]), strict=True)
        g, f = map(np.concatenate, zip(*(own.backward(z, g[part], f[part]) for own, z, part in blocks), strict=True))
    return g
