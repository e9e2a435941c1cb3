"""CHOLMOD's supernodal Cholesky factorisation, through CVXOPT if that is installed. Both are under the GPL."""

from __future__ import annotations

import contextlib
import functools
import importlib.util
import os
import threading
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from hilbertvi.spaces.validation import Array, Matrix

_OPTIONS_LOCK = threading.RLock()


def is_available() -> bool:
    return os.environ.get("HILBERTVI_CHOLMOD") != "0" and _is_installed()


@functools.cache
def _is_installed() -> bool:
    return importlib.util.find_spec("cvxopt") is not None


@contextlib.contextmanager
def _default_options() -> Iterator[None]:
    """CVXOPT reads its global options anew in every call. The program's own dictionary is set aside, not changed."""
    from cvxopt import cholmod

    with _OPTIONS_LOCK:
        theirs = cholmod.options
        try:
            cholmod.options = {}
            yield
        finally:
            cholmod.options = theirs


def cholesky(matrix: Matrix) -> tuple[Callable[[Array], Array], float] | None:
    """The solve, and the least pivot over its diagonal entry. None if the matrix is not positive definite."""
    import cvxopt
    from cvxopt import cholmod

    if not ((diagonal := matrix.diagonal()) > 0).all():
        return None
    scales, lower = 1 / np.sqrt(diagonal), sp.coo_array(sp.tril(matrix, format="csc"))
    rows, columns = (cvxopt.matrix(index.astype(np.int64)) for index in (lower.row, lower.col))
    scaled = cvxopt.spmatrix(cvxopt.matrix(lower.data * scales[lower.row] * scales[lower.col]), rows, columns)
    try:
        with _default_options():
            cholmod.numeric(scaled, factor := cholmod.symbolic(scaled))
            least = float(np.min(cholmod.diag(factor)))
    except ArithmeticError:
        return None
    except (MemoryError, ValueError) as error:  # for a valid matrix, the second is a size that overflows
        raise MemoryError(f"CHOLMOD ran out of memory for a matrix with {len(scales)} rows") from error

    def solve(rhs: Array) -> Array:
        by_row = scales if rhs.ndim == 1 else scales[:, None]
        with _default_options():
            cholmod.solve(factor, x := cvxopt.matrix(by_row * rhs))
        return by_row * np.asarray(x).reshape(rhs.shape)

    return solve, least**2
