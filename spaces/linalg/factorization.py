"""Direct solves that use whatever structure a matrix has: diagonal, banded, sparse or dense."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from hilbertvi.spaces.linalg import cholmod
from hilbertvi.spaces.linalg.superlu import SingularMatrixError as SingularMatrixError
from hilbertvi.spaces.linalg.superlu import SparseLU
from hilbertvi.spaces.validation import EPS, Array, Matrix

Solver = Callable[[Array, bool], Array]

WIDEST_BAND = 32  # beyond this a general sparse factorisation stores less
# With a usable diagonal this ordering about halves the fill. Narrow panels suit the small supernodes of a mesh.
# Supernodes are not relaxed: on an unstructured mesh, relax=2 can double the fill and take ten times as long.
SYMMETRIC_PATTERN = {"permc_spec": "MMD_AT_PLUS_A", "relax": 1, "panel_size": 4, "options": {"SymmetricMode": True}}


class Factorization:
    """Factorises at once, and again after unpickling. `definite` claims symmetric positive definite."""

    def __init__(self, matrix: Matrix, definite: bool = False) -> None:
        self.matrix, self.definite = matrix, definite
        self._solver: Solver | None = _factorize(matrix, definite)

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        if self._solver is None:
            self._solver = _factorize(self.matrix, self.definite)
        return self._solver(rhs, transposed)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_solver": None}


def is_symmetric(matrix: Matrix) -> bool:
    """Entry by entry, relative to the diagonal, so that the small rows of a graded mesh count too."""
    size = np.sqrt(np.abs(matrix.diagonal()))
    gap = sp.coo_array(matrix - matrix.T)
    return bool((np.abs(gap.data) <= 1e-12 * size[gap.row] * size[gap.col]).all())


def _factorize(matrix: Matrix, definite: bool) -> Solver:
    if matrix.shape[0] == 0:
        return lambda rhs, transposed: rhs.copy()
    if not sp.issparse(matrix):
        return _dense(matrix, definite)
    matrix = sp.csr_array(matrix)
    matrix.sum_duplicates()
    n = matrix.shape[0]
    if matrix.nnz > (2 * WIDEST_BAND + 1) * n and matrix.nnz > 0.2 * n * n:
        return _dense(matrix.toarray(), definite)
    rows = np.repeat(np.arange(n, dtype=matrix.indices.dtype), np.diff(matrix.indptr))
    columns = matrix.indices
    width = _bandwidth(rows, columns)
    if width <= WIDEST_BAND:
        return _banded(n, rows, columns, matrix.data, width, definite)
    order = reverse_cuthill_mckee(matrix, symmetric_mode=definite)
    position = np.empty_like(order)
    position[order] = np.arange(n)
    rows, columns = position[rows], position[columns]
    width = _bandwidth(rows, columns)
    if width > WIDEST_BAND:
        return _sparse(matrix, definite)
    solver = _banded(n, rows, columns, matrix.data, width, definite)
    return lambda rhs, transposed: solver(rhs[order], transposed)[position]


def _bandwidth(rows: Array, columns: Array) -> int:
    return int(np.abs(rows - columns).max(initial=0))


def _require_pivots(pivots: Array, sizes: Array, info: int = 0) -> None:
    """A pivot that is only the rounding error of its column marks a singular matrix."""
    if info != 0 or not (pivots > 32 * EPS * sizes).all():
        raise SingularMatrixError("the matrix is singular to working precision")


def _row_scales(sums: Array) -> Array:
    """Equilibrates rows, without which pivoting would follow the sizes of the cells."""
    _require_pivots(sums, np.zeros(1))
    return 1 / sums


def _scaled(solver: Solver, scales: Array) -> Solver:
    def solve(rhs: Array, transposed: bool) -> Array:
        by_row = scales if rhs.ndim == 1 else scales[:, None]
        return by_row * solver(rhs, True) if transposed else solver(by_row * rhs, False)

    return solve


def _banded(n: int, rows: Array, columns: Array, data: Array, width: int, definite: bool) -> Solver:
    if definite:
        return _banded_cholesky(n, rows, columns, data, width)
    scales = _row_scales(np.bincount(rows, np.abs(data), n))
    band = np.zeros((3 * width + 1, n), order="F")
    band[2 * width + rows - columns, columns] = data = data * scales[rows]
    lu, pivots, info = lapack.dgbtrf(band, width, width, overwrite_ab=True)
    _require_pivots(np.abs(lu[2 * width]), np.bincount(columns, np.abs(data), n), info)
    return _scaled(lambda rhs, transposed: lapack.dgbtrs(lu, width, width, rhs, pivots, transposed)[0], scales)


def _banded_cholesky(n: int, rows: Array, columns: Array, data: Array, width: int) -> Solver:
    lower = rows >= columns
    band = np.zeros((width + 1, n), order="F")
    band[(rows - columns)[lower], columns[lower]] = data[lower]
    if width == 1:
        pivots, multipliers, info = lapack.dpttrf(band[0], band[1, :-1])
        _require_pivots(pivots, band[0], info)
        return lambda rhs, transposed: lapack.dpttrs(pivots, multipliers, rhs)[0]
    factor, info = lapack.dpbtrf(band, lower=True)
    _require_pivots(factor[0] ** 2, band[0], info)
    return lambda rhs, transposed: lapack.dpbtrs(factor, rhs, lower=True)[0]


def _dense(matrix: Array, definite: bool) -> Solver:
    if definite:
        factor, info = lapack.dpotrf(matrix, lower=True)
        _require_pivots(factor.diagonal() ** 2, matrix.diagonal(), info)
        return lambda rhs, transposed: lapack.dpotrs(factor, rhs, lower=True)[0]
    scales = _row_scales(np.abs(matrix).sum(axis=1))
    matrix = scales[:, None] * matrix
    lu, pivots, info = lapack.dgetrf(matrix)
    _require_pivots(np.abs(lu.diagonal()), np.abs(matrix).max(axis=0), info)
    return _scaled(lambda rhs, transposed: lapack.dgetrs(lu, pivots, rhs, transposed)[0], scales)


def _sparse(matrix: Matrix, definite: bool) -> Solver:
    if definite and cholmod.is_available():
        if (found := cholmod.cholesky(matrix)) is None or not found[1] > 32 * EPS:
            raise SingularMatrixError("the matrix is singular to working precision")
        return lambda rhs, transposed: found[0](rhs)
    diagonal = matrix.diagonal()
    scales = np.ones(len(diagonal)) if definite else _row_scales(abs(matrix).sum(axis=1))
    scaled = sp.csc_array(sp.diags_array(scales) @ matrix)
    on_diagonal = definite or (np.abs(diagonal) * scales > 0.05).all()
    options = SYMMETRIC_PATTERN if on_diagonal else {}
    lu = SparseLU(scaled, diag_pivot_thresh=0.0 if definite else 0.1, **options)
    pivots = lu.factors.U.diagonal()[lu.factors.perm_c]
    if definite:
        _require_pivots(pivots, diagonal, int((lu.factors.perm_r != lu.factors.perm_c).any()))
        # For one column, SuperLU's transposed solve is a quarter quicker.
        return lambda rhs, transposed: lu.solve(rhs, rhs.ndim == 1)
    _require_pivots(np.abs(pivots), abs(scaled).sum(axis=0))
    return _scaled(lu.solve, scales)
