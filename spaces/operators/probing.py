"""The entries of an operator that is known only by its action."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from hilbertvi.spaces.array_space import ArraySpace
from hilbertvi.spaces.gram import MAX_PROBED_COLUMNS
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.space import Space, Vector
from hilbertvi.spaces.validation import Array, Matrix

MAX_ENTRIES = 2**23  # about 100 MB as a sparse matrix, before a factorisation fills it in
FEW_ROWS = 50  # up to so many, each row's length is found exactly, by one application of the adjoint
RANDOM_PROBES = 8  # which give each row's length within a factor of about two


class TooDenseError(ArithmeticError):
    """The matrix would have too many entries to factorise."""


def can_be_probed(space: Space) -> bool:
    """On a mesh, one application for each unknown would make the work depend on the mesh."""
    return lists_numbers(space) and space.dim <= MAX_PROBED_COLUMNS


def probed_form(A: LinearOperator) -> Matrix:
    """The matrix of ⟨Au, v⟩, from one application for each column. Raises TooDenseError."""
    return _by_columns(A, A.dual_value)


def probed_action(A: LinearOperator) -> Matrix:
    """The matrix that maps coefficients, from one application for each column. Raises TooDenseError."""
    return _by_columns(A, lambda v: A(v).raw)


def _by_columns(A: LinearOperator, apply: Callable[[Vector], Array]) -> Matrix:
    indices, entries, ends = [], [], [0]
    for j in range(A.domain.dim):
        unit = np.zeros(A.domain.dim)
        unit[j] = 1
        column = apply(A.domain.wrap_raw(unit))
        indices.append(np.flatnonzero(column))
        entries.append(column[indices[-1]])
        ends.append(ends[-1] + len(indices[-1]))
        if ends[-1] > MAX_ENTRIES:
            raise TooDenseError
    shape = A.codomain.dim, A.domain.dim
    return sp.csc_array((np.concatenate(entries), np.concatenate(indices), ends), shape).tocsr()


def row_lengths(K: LinearOperator) -> Array | None:
    """Roughly, the most that each coefficient of Kx reaches over ‖x‖ ≤ 1. None if there is no cheap way to tell."""
    X, Y, pieces = K.domain, K.codomain, K.realization()
    if pieces is not None and pieces.is_explicit:
        return np.sqrt(pieces.D.power(2) @ (1 / X.metric.matrix.diagonal()))
    if Y.dim <= FEW_ROWS:
        return np.array([K.adjoint(Y.riesz(unit)).norm() for unit in np.eye(Y.dim)])
    if not isinstance(X, ArraySpace):
        return None
    probes = np.random.default_rng(0).standard_normal((RANDOM_PROBES, X.dim))
    if X.metric.weights is not None:
        probes /= np.sqrt(X.metric.weights)
    return np.sqrt(np.mean([K(X.wrap_raw(probe)).raw ** 2 for probe in probes], axis=0))


def lists_numbers(space: Space) -> bool:
    """Whether the coefficients of the space are separate quantities, and not values of one function."""
    return isinstance(space, ArraySpace) and space._lists_numbers
