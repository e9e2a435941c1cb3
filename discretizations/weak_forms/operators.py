"""Weak forms and functionals in UFL, as operators on a space."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hilbertvi.discretizations.function_spaces.l2 import Quadrature
from hilbertvi.discretizations.function_spaces.mesh_space import require_mesh_space
from hilbertvi.discretizations.meshes.boundary import Boundary
from hilbertvi.discretizations.weak_forms.assembly import Assembler
from hilbertvi.discretizations.weak_forms.foreign import AssemblesForms
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.operators.matrix import wrap_matrix
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.product import ProductSpace
from hilbertvi.spaces.space import Space, Vector
from hilbertvi.spaces.validation import Array, present, require_callable


def WeakForm(space: Space, form: Callable[..., Any], *data: Any) -> Operator:
    """The operator with ⟨F(u), v⟩ = ``form(u, v, *data)``, which is a UFL form. Its derivative is exact and sparse.

    A form that is linear in u gives a linear operator, with an adjoint and an inverse, and an affine one gives that
    plus a vector. Either is assembled once.

    Parameters
    ----------
    space
        An `H1` or `L2` space, or a product of them on one mesh. Then u and v unpack. A `DolfinxSpace` will do
        too, and then DOLFINx assembles.
    data
        Functions, or nested lists of them. They arrive in `form` as UFL expressions.
    """
    if isinstance(space, AssemblesForms):
        return space.weak_form(form, data)
    return _operator(space, _assembler("WeakForm", space, form, data, 1), is_gradient=False)


class Functional:
    """The number ``form(u, *data)``, which is a UFL integral. The arguments are those of `WeakForm`.

    Attributes
    ----------
    gradient
        The operator that gives the Riesz representer of the derivative. Its own derivative is exact and sparse.
    """

    def __init__(self, space: Space, form: Callable[..., Any], *data: Any) -> None:
        self.space = space
        if isinstance(space, AssemblesForms):
            self._value, self.gradient = space.functional(form, data)
        else:
            assembler = _assembler("Functional", space, form, data, 0)
            self._value = functools.partial(_number, assembler)
            self.gradient = _operator(space, assembler, is_gradient=True)

    def __call__(self, x: Vector) -> float:
        self.space.require_member("the argument of the functional", x)
        return self._value(x)

    def __repr__(self) -> str:
        return f"Functional(on {self.space!r})"


class FormOperator(Operator):
    """A weak form that is not affine."""

    def __init__(self, space: Any, assembler: Assembler, is_gradient: bool) -> None:
        self.domain = self.codomain = space
        self._assembler, self._is_gradient = assembler, is_gradient
        self._may_leave_domain = is_gradient and assembler.has_logarithm()

    def dual_value(self, x: Vector) -> Array:
        if self._may_leave_domain and np.isnan(_number(self._assembler, x)):  # as ln det F does if a cell inverts
            return np.full(self.domain.dim, np.nan)
        return self._assembler.vector(_components(x))

    def apply_unchecked(self, x: Vector) -> Vector:
        space, dual = self.domain, self.dual_value(x)
        return space.standing_for(dual, space.wrap_raw(space.metric.solve(dual)))

    def knows_derivative(self) -> bool:
        return True

    def derivative_at(self, x: Vector) -> LinearOperator:
        derivative = wrap_matrix(self.domain, self.domain, self._assembler.matrix(_components(x)), is_form=True)
        derivative.known_symmetric = self._is_gradient
        return derivative

    def curvature_at(self, x: Vector, weight: Vector) -> LinearOperator:
        """The second derivative of ⟨F(x), weight⟩."""
        form = self._assembler.tested_with(_components(weight)).matrix(_components(x))
        return wrap_matrix(self.domain, self.domain, form, is_form=True)


def _operator(space: Any, assembler: Assembler, is_gradient: bool) -> Operator:
    F = FormOperator(space, assembler, is_gradient)
    if not assembler.is_affine():
        return F
    linear, load = F.derivative_at(space.zero()), F.dual_value(space.zero())
    if not (np.isfinite(load).all() and np.isfinite(present(linear.form_matrix()).data).all()):
        raise ValueError("the form is NaN or infinite at a quadrature point; its data must be finite inside every cell")
    return linear + space.riesz(load) if load.any() else linear


def _number(assembler: Assembler, x: Vector) -> float:
    return assembler.number(_components(x))


def _components(x: Vector) -> Sequence[Vector]:
    return x.space.parts_of(x) if isinstance(x.space, ProductSpace) else [x]


def form_spaces(user: str, space: Any) -> list[Any]:
    """The scalar factors of a space that test functions can lie in."""
    factors = space.spaces if isinstance(space, ProductSpace) else [space]
    spaces = [require_mesh_space(user, factor) for factor in factors]
    for factor in spaces:
        if isinstance(factor, Quadrature) or isinstance(factor.mesh, Boundary):
            raise TypeError(f"{user} needs finite elements on a whole mesh, such as H1 or L2, not {factor!r}")
        if factor.mesh != spaces[0].mesh:
            raise ValueError(f"{user} needs all factors of the space on one mesh")
    spaces[0].note_obstacle("F holds a UFL form, whose quadrature is not bounded")
    return spaces


def _assembler(user: str, space: Any, form: Callable[..., Any], data: Sequence[Any], rank: int) -> Assembler:
    spaces = form_spaces(user, space)
    require_callable("form", form)
    from hilbertvi.discretizations.weak_forms.statement import Statement  # it imports UFL

    return Statement([(spaces, isinstance(space, ProductSpace))], rank).assembler(form, data)
