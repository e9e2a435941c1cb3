"""The derivative of the projection onto a box, in an inner product that couples the nodes."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hilbertvi.spaces.array_space import ArraySpace
from hilbertvi.spaces.linalg.realization import Realization
from hilbertvi.spaces.linalg.solver import LinearSolver, block_solver
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.operators.matrix import ArrayOperator
from hilbertvi.spaces.validation import Array, Matrix


class FaceProjector(ArrayOperator):
    """The orthogonal projector onto the vectors that vanish at the active nodes."""

    def __init__(self, space: ArraySpace, gram: Matrix, free: Array) -> None:
        self.domain = self.codomain = space
        self._gram, self._free = gram, free

    @cached_property
    def _block(self) -> LinearSolver:
        return block_solver(self._gram, self._free, True, self.domain.layout)

    def multiply(self, a: Array) -> Array:
        result = np.zeros(len(a))
        result[self._free] = self._block.solve(self.domain.metric.apply(a)[self._free])
        return result

    def make_adjoint(self) -> LinearOperator:
        return self

    def sparse_pieces(self) -> Realization:
        n, gram = self.domain.dim, self._gram
        extend = sp.eye_array(n, format="csc")[:, self._free]
        return Realization(sp.csr_array((n, n)), extend, self._block.matrix, gram[self._free])
