"""The inverse of a sparse matrix that differs from the identity in blocks of rows."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hilbertvi.spaces.linalg.factorization import SingularMatrixError
from hilbertvi.spaces.validation import Matrix


def sparse_inverse(matrix: Matrix) -> Matrix:
    """Rows that hold one another's unknowns give a dense block. Raises SingularMatrixError."""
    identity = sp.eye_array(matrix.shape[0], format="csr")
    change = sp.csr_array(matrix - identity)
    changed = np.flatnonzero(np.diff(change.indptr))
    if not len(changed):
        return identity
    # Woodbury's formula
    return sp.csr_array(identity - identity[changed].T @ (_by_blocks(matrix[changed][:, changed]) @ change[changed]))


def _by_blocks(matrix: Matrix) -> Matrix:
    """Inverts the connected blocks as dense matrices, all those of one size at once."""
    block_of = connected_components(matrix, directed=False)[1]
    sizes, order = np.bincount(block_of), np.argsort(block_of, kind="stable")
    inverses, members = [], []
    for size in np.unique(sizes):
        members.append(own := order[sizes[block_of[order]] == size])
        entries, blocks = sp.coo_array(matrix[own][:, own]), np.zeros((len(own), size))
        blocks[entries.row, entries.col % size] = entries.data
        try:
            inverse = np.linalg.inv(blocks.reshape(-1, size, size))
        except np.linalg.LinAlgError:
            raise SingularMatrixError("the matrix is singular") from None
        inverses.append(sp.bsr_array((inverse, np.arange(len(inverse)), np.arange(len(inverse) + 1))))
    places = np.argsort(np.concatenate(members))
    return sp.csr_array(sp.block_diag(inverses, format="csr"))[places][:, places]
