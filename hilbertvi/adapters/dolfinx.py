"""Spaces and operators from FEniCSx, in serial or under MPI. It needs DOLFINx 0.9 or later."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hilbertvi.adapters.dolfinx_transfer import has_flat_simplices, values_at
from hilbertvi.adapters.petsc import PetscOperator, PetscSpace
from hilbertvi.adapters.petsc_matrix import MPI, PETSc
from hilbertvi.discretizations.assembly.evaluation import call_on_points
from hilbertvi.discretizations.operators.foreign import AssemblesForms
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.optional import optional
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, describe, require_choice

HOW = "conda install -c conda-forge fenics-dolfinx"
fem, assembly = (optional(name, HOW, least=(0, 9)) for name in ("dolfinx.fem", "dolfinx.fem.petsc"))
ufl = optional("ufl", HOW)

__all__ = ["DolfinxSpace"]


class DolfinxSpace(PetscSpace, AssemblesForms):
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
        super().__init__(_matrix(_compiled("the product", product, V, V)), ksp)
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

    def transfer(self, x: Vector) -> Vector:
        """Interpolates a vector of a `DolfinxSpace` on another mesh of the same domain, as studies do for a start."""
        if not isinstance(getattr(x, "space", None), DolfinxSpace):
            raise TypeError(f"transfer takes a vector of a DolfinxSpace, not {describe(x)}; for a function use vector")
        source, V, W = x.space.function(x), self.function_space, x.space.function_space
        if source.ufl_shape != (target := fem.Function(V)).ufl_shape:
            raise ValueError(f"the vector has values of shape {source.ufl_shape}, and this space {target.ufl_shape}")
        if V.mesh is W.mesh:
            target.interpolate(source)
        elif has_flat_simplices(W.mesh) and _has_nodes(V) and _has_nodes(W):
            return self.vector(values_at(source, V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]).ravel())
        else:  # DOLFINx's own way takes any element, and is several times slower
            cells = np.arange(V.mesh.topology.index_map(V.mesh.topology.dim).size_local, dtype=np.int32)
            target.interpolate_nonmatching(source, cells, fem.create_interpolation_data(V, W, cells, padding=1e-8))
        return self.vector(target)

    def load(self, form: Any) -> Vector:
        """The Riesz representer of a linear form."""
        return self.riesz(self._assembled(_compiled("the load", form, self.function_space)))

    def operator(self, form: Any, domain: DolfinxSpace | None = None) -> PetscOperator:
        """From a bilinear form whose test function lies in this space."""
        compiled = _compiled("the form", form, self.function_space, (domain or self).function_space)
        return PetscOperator(domain or self, self, form=_matrix(compiled))

    def nonlinear_operator(self, residual: Any, unknown: Any) -> Operator:
        """From a linear form that depends on the function `unknown`. UFL gives the derivative."""
        if not _numbered_alike(unknown.function_space, self.function_space):
            raise ValueError("the unknown is a function of another space; make it with fem.Function(V)")
        return _Residual(self, residual, unknown)

    def weak_form(self, form: Callable[..., object], data: Sequence[object]) -> Operator:
        unknown, test = fem.Function(self.function_space), ufl.TestFunction(self.function_space)
        return self._of_residual(form(unknown, test, *map(self._expression, data)), unknown)

    def functional(
        self, form: Callable[..., object], data: Sequence[object]
    ) -> tuple[Callable[[Vector], float], Operator]:
        unknown = fem.Function(self.function_space)
        compiled = fem.form(integral := form(unknown, *map(self._expression, data)))

        def value(x: Vector) -> float:
            self.function(x, unknown)
            return float(self.function_space.mesh.comm.allreduce(fem.assemble_scalar(compiled)))

        return value, self._of_residual(ufl.derivative(integral, unknown), unknown)

    def _of_residual(self, residual: Any, unknown: Any) -> Operator:
        F, residual = _Residual(self, residual, unknown), ufl.algorithms.expand_derivatives(residual)
        jacobian = ufl.algorithms.expand_derivatives(ufl.derivative(residual, unknown))
        # A switch, such as sign(u), vanishes from the derivative though it is not affine.
        switches = ufl.algorithms.extract_type(residual, ufl.classes.Condition)
        if any(unknown in ufl.algorithms.extract_coefficients(part) for part in (jacobian, *switches)):
            return F
        linear, load = F.derivative_at(self.zero()), F(self.zero())
        return linear + load if load.norm() else linear

    def _expression(self, f: Any) -> Any:
        """A callable is interpolated, two degrees above the space."""
        mesh = self.function_space.mesh
        if isinstance(f, ufl.classes.Expr):
            return f
        if isinstance(f, Vector):
            return f.space.function(f)
        if isinstance(f, numbers.Real):
            return fem.Constant(mesh, float(f))
        if isinstance(f, list | tuple | np.ndarray):
            return ufl.as_tensor([self._expression(part) for part in f])
        degree = self.function_space.ufl_element().embedded_superdegree + 2
        function = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)))
        function.interpolate(lambda x: call_on_points(f, x[: mesh.geometry.dim]))
        return function

    def _assembled(self, compiled: Any) -> Array:
        vec = assembly.assemble_vector(compiled)
        vec.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        values = vec.array_r.copy()
        vec.destroy()
        return values

    def _local(self, name: str, value: Any) -> Array:
        if isinstance(value, fem.Constant):
            if value.value.size not in (1, self.function_space.dofmap.bs):
                raise ValueError(f"{name} is a constant of shape {value.value.shape}, which does not fit the space")
            value = np.resize(value.value, self.local_size)
        if callable(value) and not isinstance(value, fem.Function):
            (function := fem.Function(self.function_space)).interpolate(value)
            value = function
        if isinstance(value, fem.Function):
            if value.function_space != self.function_space:
                raise ValueError(f"{name} is a function of another space; interpolate it into this one first")
            value = value.x.array[: self.local_size]
        return super()._local(name, value)

    def require_point_values(self) -> None:
        if not _has_point_values(self.function_space):
            raise ValueError("bounds need degrees of freedom that are values at points. Use Lagrange elements.")

    def _fixed_values(self, fixed: Any) -> Array:
        values = np.full(len(fem.Function(self.function_space).x.array), math.nan)
        for condition in [fixed] if isinstance(fixed, fem.DirichletBC) else fixed:
            if not isinstance(condition, fem.DirichletBC):
                raise TypeError(f"boundary values must be made by fem.dirichletbc, not {describe(condition)}")
            own, other = _core(self.function_space), _core(condition.function_space)
            if not (own.contains(other) or _numbered_alike(own, other)):
                raise ValueError(
                    "a Dirichlet condition was built on another space. Build it on this one, or a subspace."
                )
            condition.set(values)
        return values[: self.local_size]


def _has_point_values(V: Any) -> bool:
    if V.ufl_element().is_mixed:  # asking a mixed element itself crashes DOLFINx
        return all(_has_point_values(V.sub(i)) for i in range(V.num_sub_spaces))
    return bool(V.element.interpolation_ident)


def _has_nodes(V: Any) -> bool:
    return not V.ufl_element().is_mixed and _has_point_values(V)


def _core(V: Any) -> Any:
    return getattr(V, "_cpp_object", V)


def _numbered_alike(V: Any, W: Any) -> bool:
    """Two spaces that were built alike on one mesh are different objects, and can stand for each other."""
    V, W = _core(V), _core(W)
    if V is W or V == W:
        return True
    if V.mesh is not W.mesh or not _same_element(V, W):
        return False
    same = np.array_equal(V.dofmap.map(), W.dofmap.map())
    return bool(V.mesh.comm.allreduce(same, MPI.LAND))


def _same_element(V: Any, W: Any) -> bool:
    """DOLFINx's own comparison ignores the number of components, and raises for mixed and quadrature elements."""
    own, other = V.element, W.element
    if own.num_sub_elements != other.num_sub_elements:
        return False
    if count := own.num_sub_elements:
        return all(_same_element(V.sub([i]), W.sub([i])) for i in range(count))
    try:
        return bool(own == other)
    except RuntimeError:  # a quadrature element
        return np.array_equal(own.interpolation_points(), other.interpolation_points())


def _compiled(name: str, form: Any, *spaces: Any) -> Any:
    """The compiled form. Its arguments must lie in these spaces, the test function's first."""
    compiled = fem.form(form)
    found = compiled.function_spaces
    if len(found) != len(spaces):
        raise TypeError(f"{name} must be a {'linear' if len(spaces) == 1 else 'bilinear'} form")
    if not all(_numbered_alike(V, W) for V, W in zip(found, spaces, strict=True)):
        raise ValueError(f"{name} has a test or trial function of another space. Write it with those of this one.")
    return compiled


def _matrix(compiled: Any) -> Any:
    mat = assembly.assemble_matrix(compiled)
    mat.assemble()
    return mat


class _Residual(Operator):
    def __init__(self, space: DolfinxSpace, residual: Any, unknown: Any) -> None:
        self.domain = self.codomain = space
        self._unknown = unknown
        self._residual = _compiled("the residual", residual, space.function_space)
        self._jacobian = fem.form(ufl.derivative(residual, unknown))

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
