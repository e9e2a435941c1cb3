"""Spaces and operators from FEniCSx, in serial or under MPI."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hilbertvi.adapters.petsc import PetscOperator, PetscSpace
from hilbertvi.adapters.petsc_matrix import PETSc
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.optional import optional
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, require_choice

HOW = "conda install -c conda-forge fenics-dolfinx"
ufl, fem, assembly = (optional(name, HOW) for name in ("ufl", "dolfinx.fem", "dolfinx.fem.petsc"))

__all__ = ["DolfinxSpace"]


class DolfinxSpace(PetscSpace):
    """A DOLFINx function space with an inner product.

    Vectors, starts and bounds may be given as DOLFINx functions, or as callables to interpolate.
    ``Box(space, fixed=[bc, ...])`` takes boundary values from Dirichlet conditions.

    Parameters
    ----------
    product
        ``"l2"``, ``"h1"``, or a symmetric positive definite bilinear UFL form.
    dirichlet
        Dirichlet conditions with the value zero, which every function of the space then meets.
    """

    def __init__(self, V: Any, product: Any = "l2", dirichlet: Sequence[Any] = (), ksp: Any = None) -> None:
        self.function_space = V
        if isinstance(product, str):
            require_choice("product", product, ("l2", "h1"))
            u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
            product = (ufl.inner(u, v) + (ufl.inner(ufl.grad(u), ufl.grad(v)) if product == "h1" else 0)) * ufl.dx
        super().__init__(_matrix(fem.form(product)), ksp)
        values = self._fixed_values(dirichlet)
        if self._any(np.nan_to_num(values) != 0):
            raise ValueError("a space's Dirichlet values must be zero. Give others as Box(space, fixed=[bc]).")
        self.metric.free = np.isnan(values)

    def vector(self, coefficients: Any) -> Vector:
        return self.wrap_raw(self.metric.free * self._local("coefficients", coefficients))

    def function(self, x: Vector, out: Any = None) -> Any:
        """x as a DOLFINx function, new or in `out`."""
        self.require_member("the vector", x)
        out = fem.Function(self.function_space) if out is None else out
        out.x.array[: self.local_size] = x.raw
        out.x.scatter_forward()
        return out

    def load(self, form: Any) -> Vector:
        """The Riesz representer of a linear form."""
        return self.riesz(self._assembled(fem.form(form)))

    def operator(self, form: Any, domain: DolfinxSpace | None = None) -> PetscOperator:
        """From a bilinear form whose test function lies in this space."""
        return PetscOperator(domain or self, self, form=_matrix(fem.form(form)))

    def nonlinear_operator(self, residual: Any, unknown: Any) -> Operator:
        """From a linear form that depends on the function `unknown`. UFL gives the derivative."""
        return _Residual(self, residual, unknown)

    def _assembled(self, compiled: Any) -> Array:
        vec = assembly.assemble_vector(compiled)
        vec.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        values = vec.array_r.copy()
        vec.destroy()
        return values

    def _local(self, name: str, value: Any) -> Array:
        if callable(value) and not isinstance(value, fem.Function):
            (function := fem.Function(self.function_space)).interpolate(value)
            value = function
        if isinstance(value, fem.Function):
            if value.function_space != self.function_space:
                raise ValueError(f"{name} is a function of another space; interpolate it into this one first")
            value = value.x.array[: self.local_size]
        return super()._local(name, value)

    def _fixed_values(self, fixed: Any) -> Array:
        values = np.full(len(fem.Function(self.function_space).x.array), math.nan)
        for condition in fixed:
            condition.set(values)
        return values[: self.local_size]


def _matrix(compiled: Any) -> Any:
    mat = assembly.assemble_matrix(compiled)
    mat.assemble()
    return mat


class _Residual(Operator):
    def __init__(self, space: DolfinxSpace, residual: Any, unknown: Any) -> None:
        self.domain = self.codomain = space
        self._unknown, self._residual, self._jacobian = (
            unknown,
            fem.form(residual),
            fem.form(ufl.derivative(residual, unknown)),
        )

    def dual_value(self, x: Vector) -> Array:
        self.domain.function(x, self._unknown)
        return self.domain._assembled(self._residual)

    def apply_unchecked(self, x: Vector) -> Vector:
        return self.domain.riesz(self.dual_value(x))

    def knows_derivative(self) -> bool:
        return True

    def derivative_at(self, x: Vector) -> PetscOperator:
        self.domain.function(x, self._unknown)
        return PetscOperator(self.domain, self.domain, form=_matrix(self._jacobian))
