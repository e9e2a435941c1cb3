"""Jacobians that see groups of unknowns only through their sums, as costs that depend on total flows do."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hilbertvi.spaces.validation import Matrix

AGREEMENT = 1e-5  # of the columns in a group, which allows for differences
MIN_SAVING = 4  # in entries


class Aggregation(NamedTuple):
    """With w = sums·x, the matrix acts on (x, w) as pickᵀ·small·pick. A group's dense block has become one entry."""

    sums: Matrix
    pick: Matrix
    small: Matrix


def aggregated(matrix: Matrix) -> Aggregation:
    """Groups the equal rows and columns of a matrix. The result has no sums if too few of them repeat."""
    n = matrix.shape[0]
    probe = np.random.default_rng(0).uniform(1, 2, n)
    image, magnitude = matrix @ probe, abs(matrix) @ probe
    labels = np.where(magnitude > 0, image, np.nan)  # equal rows give equal bits, and empty ones stay apart
    _, first, group, counts = np.unique(labels, True, True, True, equal_nan=False)
    members = sp.csr_array((np.ones(n), (group, np.arange(n))))
    small = matrix[first] @ members.T @ sp.diags_array(1 / counts)
    error = np.abs(members.T @ (small @ (members @ probe)) - image)
    if MIN_SAVING * small.nnz >= matrix.nnz or (error > AGREEMENT * (magnitude + magnitude.mean())).any():
        return Aggregation(sp.csr_array((0, n)), sp.eye_array(n, format="csr"), matrix)
    several = counts > 1
    columns = np.where(several, n + np.cumsum(several) - 1, first)
    pick = sp.csr_array((np.ones(len(first)), (np.arange(len(first)), columns)), (len(first), n + several.sum()))
    return Aggregation(members[np.flatnonzero(several)], pick, sp.csr_array(small))
