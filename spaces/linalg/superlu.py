"""SciPy's SuperLU, with a lack of memory told from a singular matrix."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator

import scipy.sparse as sp
from scipy.sparse.linalg import splu

from hilbertvi.spaces.validation import Array, Matrix

# SciPy raises RuntimeError both for a zero pivot and for a failed allocation, which only the text tells apart. It takes
# the count of missing bytes for "invalid arguments" when that overflows.
OUT_OF_MEMORY = re.compile("alloc|memory|gstrf was called with invalid arguments", re.IGNORECASE)


class SingularMatrixError(ValueError):
    """The matrix is singular, or is not positive definite where it was said to be."""


class SparseLU:
    """Takes the options of `splu`, whose result is `factors`. Raises SingularMatrixError and MemoryError."""

    def __init__(self, matrix: Matrix, **options: object) -> None:
        try:
            with _reporting_memory(matrix.shape[0]):
                self.factors = splu(sp.csc_array(matrix), **options)
        except RuntimeError as error:
            raise SingularMatrixError("the matrix is singular") from error

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        with _reporting_memory(len(rhs)):
            solution: Array = self.factors.solve(rhs, "T" if transposed else "N")
        return solution


@contextlib.contextmanager
def _reporting_memory(size: int) -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError, SystemError) as error:
        if isinstance(error, MemoryError) or OUT_OF_MEMORY.search(str(error)):
            raise MemoryError(f"SuperLU ran out of memory for a matrix with {size} rows") from error
        raise
