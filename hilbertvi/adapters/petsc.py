"""Spaces and operators on distributed PETSc matrices.

Every rank makes the same calls. A vector holds this rank's entries as an array, and inner products are
the only global reductions outside PETSc's own solvers. It needs petsc4py 3.18 or later.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hilbertvi.adapters.petsc_box import DistributedBounds, DistributedBox
from hilbertvi.adapters.petsc_matrix import MPI, DistributedGram, PETSc, Solver, multiply
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.operators.matrix import ArrayOperator
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.space import Seed, Space, Vector
from hilbertvi.spaces.stack import ArrayStack, Stack
from hilbertvi.spaces.terms.convex_function import ConvexFunction
from hilbertvi.spaces.validation import Array, describe, real_array

__all__ = ["PetscOperator", "PetscSpace"]


class PetscSpace(Space[Vector]):
    """Vectors laid out like the rows of `gram`, with the product xᵀ·gram·y. `Box` and `Ball` work on it.

    With several ranks, an uncaught error on one of them aborts them all, and only rank 0 shows
    progress and convergence warnings.

    Parameters
    ----------
    gram
        A symmetric positive definite `Mat`, or a `Vec` with its diagonal.
    ksp
        The solver for the Riesz map. By default conjugate gradients, with Jacobi or algebraic multigrid.
        PETSc options with the prefix ``hilbertvi_`` apply to the default solvers. A solve that stops short of
        the accuracy that is needed is repeated on its residual.

    Attributes
    ----------
    reductions
        How many global reductions the space has made.
    """

    box_type = DistributedBox

    def __init__(self, gram: Any, ksp: Any = None) -> None:
        if isinstance(gram, PETSc.Vec):
            diagonal, gram = gram, PETSc.Mat().createAIJ((gram.getSizes(),) * 2, nnz=1, comm=gram.comm)
            gram.setDiagonal(diagonal)
            gram.assemble()
        if not isinstance(gram, PETSc.Mat):
            raise TypeError(f"gram must be a PETSc Mat or Vec, not {describe(gram)}")
        self.comm, self.reductions = gram.comm.tompi4py(), 0
        self.is_printing = self.comm.rank == 0
        if self.comm.size > 1 and not isinstance(sys.excepthook, _Abort):
            sys.excepthook = _Abort(sys.excepthook)
        (self.local_size, self.dim), columns = gram.getSizes()
        if self._any(columns != (self.local_size, self.dim)):
            raise ValueError(f"the Gram matrix must be square, with rows and columns split alike, not {gram.getSize()}")
        self.metric = DistributedGram(self, gram, ksp)

    def dot(self, a: Array, b: Array) -> float:
        return float(self._sum(a @ self.metric.apply(b)))

    def zero(self) -> Vector:
        return self.wrap_raw(np.zeros(self.local_size))

    def vector(self, coefficients: Any) -> Vector:
        """From a `Vec`, this rank's entries, or one number."""
        return self.wrap_raw(self._local("coefficients", coefficients))

    def random(self, seed: Seed = None) -> Vector:
        stream = np.random.default_rng([np.random.default_rng(seed).integers(2**32), self.comm.rank])
        return self.wrap_raw(self.metric.free * stream.standard_normal(self.local_size))

    def riesz(self, derivative: Any) -> Vector:
        return self.wrap_raw(self.metric.solve(self._local("derivative", derivative)))

    def dual(self, x: Vector) -> Array:
        """This rank's entries of the Gram matrix times x."""
        self.require_member("the argument of dual", x)
        return self.metric.apply(x.raw)

    def to_petsc(self, x: Vector) -> Any:
        """A new `Vec` with the coefficients of x."""
        self.require_member("the vector", x)
        vec = self.metric.mat.createVecRight()
        vec.array[:] = x.raw
        return vec

    def print(self, *values: object) -> None:
        """Prints on rank 0 alone."""
        if self.is_printing:
            print(*values, flush=True)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.dim} unknowns on {self.comm.size} ranks)"

    def _sum(self, values: ArrayLike) -> Array:
        self.reductions += 1
        total = np.array(values, dtype=float, ndmin=1)
        self.comm.Allreduce(MPI.IN_PLACE, total)
        return total.reshape(np.shape(values))

    def _any(self, flags: ArrayLike) -> bool:
        return bool(self._sum(np.any(flags)))

    def _local(self, name: str, value: Any) -> Array:
        if isinstance(value, Vector):
            self.require_member(name, value)
            return value.raw
        array = real_array(name, value.array_r if isinstance(value, PETSc.Vec) else value)
        if array.shape not in ((), (self.local_size,)):
            raise ValueError(f"{name} must have this rank's {self.local_size} entries, not shape {array.shape}")
        return array if array.ndim else np.full(self.local_size, array)

    def require_point_values(self) -> None:
        """Raises if bounds on the coefficients would not bound the function."""

    def _fixed_values(self, fixed: Any) -> Array:
        """NaN where nothing is fixed."""
        return self._local("fixed", fixed)

    def vector_from(self, name: str, value: object) -> Vector:
        return self.vector(value)

    def inner_products(self, vectors: Sequence[Vector], x: Vector) -> Array:
        weighted = self.metric.apply(x.raw)
        return self._sum([v.raw @ weighted for v in vectors])

    def new_stack(self) -> Stack:
        return _DistributedStack(self, self.local_size)

    def own_bounds_model(self, F: Operator, C: ConvexSet, nonsmooth: ConvexFunction | None) -> DistributedBounds | None:
        return DistributedBounds.of(F, C, nonsmooth)


class _DistributedStack(ArrayStack):
    def inners(self, x: Vector) -> Array:
        return self._space._sum(super().inners(x))


class _Abort:
    """The other ranks would wait for ever in their next reduction."""

    def __init__(self, report: Callable[..., object]) -> None:
        self._report = report

    def __call__(self, *error: object) -> None:
        self._report(*error)
        sys.stderr.flush()
        MPI.COMM_WORLD.Abort(1)


class PetscOperator(ArrayOperator):
    """A `Mat` as an operator: either the matrix of a `form`, with ⟨Au, v⟩ = vᵀ·form·u, or an `action` on coefficients.

    The `inverse` of a form uses `ksp`, or by default a Krylov method with algebraic multigrid.
    """

    domain: Any
    codomain: Any

    def __init__(
        self, domain: PetscSpace, codomain: PetscSpace, *, form: Any = None, action: Any = None, ksp: Any = None
    ) -> None:
        if (form is None) == (action is None):
            raise TypeError("give exactly one of form= (an assembled matrix) and action= (a map of coefficients)")
        self.domain, self.codomain, self.is_form, self._ksp = domain, codomain, action is None, ksp
        self._mat = form if action is None else action
        if domain._any(self._mat.getSizes() != ((codomain.local_size, codomain.dim), (domain.local_size, domain.dim))):
            raise ValueError(f"the matrix has shape {self._mat.getSize()}, or a layout, that does not fit the spaces")

    def multiply(self, a: Array) -> Array:
        return multiply(self._mat, a)

    def multiply_transposed(self, b: Array) -> Array:
        return multiply(self._mat, b, transposed=True)

    def _distributed_form(self) -> Any:
        return self._mat if self.is_form else None

    @cached_property
    def inverse(self) -> LinearOperator:
        return _Inverse(self) if self.is_form and self.domain is self.codomain else super().inverse


class _Inverse(ArrayOperator):
    def __init__(self, A: PetscOperator) -> None:
        self.domain = self.codomain = A.domain
        self._solver = Solver(A._mat, A._ksp, held=~A.domain.metric.free)

    def multiply(self, a: Array) -> Array:
        return self._solver.solve(self.domain.metric.apply(a))

    def multiply_transposed(self, b: Array) -> Array:
        return self.domain.metric.apply(self._solver.solve(b, transposed=True))
