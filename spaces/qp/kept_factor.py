"""The Cholesky factor of a principal submatrix, updated as rows come and go."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import blas, lapack

from hilbertvi.spaces.validation import Array

MAX_UPDATES = 0.05  # of the order. More cost as much as a new factor.
FRESH_AFTER = 2000  # updates, whose rounding adds up


class KeptFactor:
    """Rows are known by names, which stay the same while their places in the matrix change."""

    def __init__(self) -> None:
        self._names, self._upper, self._updates = np.zeros(0), np.zeros((0, 0)), 0

    def solve(self, matrix: Array, names: Array, index: Array, rhs: Array, ridge: float) -> Array | None:
        """Solves with matrix[index, index] + ridge. Gives None if that does not factorise."""
        wanted = names[index]
        order = np.argsort(wanted)
        places = order[np.searchsorted(wanted, self._names, sorter=order).clip(max=len(order) - 1)]
        stays = wanted[places] == self._names
        places, gone = places[stays], np.flatnonzero(~stays)
        new = np.flatnonzero(np.bincount(places, minlength=len(index)) == 0)
        self._updates += len(gone) + len(new)
        if len(gone) + len(new) > MAX_UPDATES * len(index) or self._updates > FRESH_AFTER:
            self._upper, info = lapack.dpotrf(matrix[np.ix_(index, index)] + ridge * np.eye(len(index)))
            self._names, self._updates = wanted if info == 0 else np.zeros(0), 0
            if info:
                return None
            places = np.arange(len(index))
        else:
            for place in gone[::-1]:
                self._remove(int(place))
            for i in new:
                self._append(wanted[i], matrix[index[i], index[places]], matrix[index[i], index[i]], ridge)
                places = np.append(places, i)
        solution = np.empty(len(index))
        solution[places] = blas.dtrsv(self._upper, blas.dtrsv(self._upper, rhs[places], trans=1))
        return solution

    def _remove(self, i: int) -> None:
        old, count = self._upper, len(self._names) - 1
        upper = np.zeros((count, count), order="F")
        upper[:i, :i], upper[:i, i:] = old[:i, :i], old[:i, i + 1 :]
        if i < count:  # the row that goes is rotated into the rest
            upper[i:, i:] = lapack.dtpqrt(0, min(16, count - i), old[i + 1 :, i + 1 :], old[i : i + 1, i + 1 :])[0]
        self._upper, self._names = upper, np.delete(self._names, i)

    def _append(self, name: float, column: Array, diagonal: float, ridge: float) -> None:
        count = len(self._names)
        upper = np.zeros((count + 1, count + 1), order="F")
        upper[:count, :count] = self._upper
        upper[:count, count] = part = blas.dtrsv(self._upper, column, trans=1)
        upper[count, count] = math.sqrt(max(diagonal + ridge - part @ part, ridge))
        self._upper, self._names = upper, np.append(self._names, name)
