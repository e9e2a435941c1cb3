"""The functions of NumPy and SciPy that expressions know, and how the others are written in terms of those."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from hilbertvi.discretizations.expressions.expression import (
    Expression,
    Operand,
    Operation,
    apply,
    choose,
    constant,
    equal,
    less,
    less_equal,
)
from hilbertvi.discretizations.expressions.opaque import OpaqueUfunc
from hilbertvi.spaces.validation import Array


def call(function: Operation, *given: Operand) -> Expression:
    """The expression for a ufunc on these operands. One that is not known is an opaque step."""
    operands = [constant(operand) for operand in given]
    if function in _REWRITTEN:
        return _REWRITTEN[function](*operands)
    is_known = function in DERIVATIVES or function in _STRUCTURAL or all(a.number is not None for a in operands)
    return apply(function if is_known else OpaqueUfunc(function), *operands)


def where(condition: Expression, a: Operand, b: Operand) -> Expression:
    return apply(np.where, condition, a, b)


@dataclass(frozen=True)
class Bessel:
    """A Bessel function of a fixed order. `family` is SciPy's `jv`, `iv` or `kv`."""

    family: np.ufunc
    order: float

    def __call__(self, x: Array) -> Array:
        return self.family(self.order, x)


@dataclass(frozen=True, eq=False)
class Interpolation:
    """`np.interp` in a table with increasing `knots`. Outside them it is constant."""

    knots: Array
    values: Array

    def __call__(self, x: Array) -> Array:
        return np.interp(x, self.knots, self.values)

    @property
    def slopes(self) -> Array:
        """Before the first knot, between each two, and after the last."""
        return np.concatenate([[0], np.diff(self.values) / np.diff(self.knots), [0]])


@dataclass(frozen=True, eq=False)
class Steps:
    """The function that has `values[i]` just before `knots[i]`, and one more value after the last."""

    knots: Array
    values: Array

    def __call__(self, x: Array) -> Array:
        return self.values[np.searchsorted(self.knots, x, side="right")]


def _bessel(family: np.ufunc, order: Expression, x: Expression) -> Expression:
    """The bounds on the derivatives of J and I hold for whole orders."""
    if order.number is None or (family is not special.kv and not order.number.is_integer()):
        return apply(OpaqueUfunc(family), order, x)
    return apply(Bessel(family, order.number), x)


def _sign(x: Expression) -> Expression:
    return apply(less, 0, x) - apply(less, x, 0)


def _power(base: Expression, exponent: Expression) -> Expression:
    if base.number is not None and base.number > 0:
        return call(np.exp, math.log(base.number) * exponent)
    return base**exponent


def _logaddexp(a: Expression, b: Expression) -> Expression:
    larger = call(np.maximum, a, b)
    return larger + call(np.log1p, call(np.exp, call(np.minimum, a, b) - larger))


def _rint(x: Expression) -> Expression:
    """A half goes to the even neighbour."""
    up = call(np.floor, x + 0.5)
    return up - apply(equal, up, x + 0.5) * call(np.remainder, up, 2)


_STRUCTURAL = {np.add, np.subtract, np.multiply, np.divide, np.maximum, np.minimum, np.arctan2, np.floor, choose}

_REWRITTEN: dict[Operation, Callable[..., Expression]] = {
    np.positive: lambda x: x,
    np.conjugate: lambda x: x,
    np.negative: lambda x: -x,
    np.reciprocal: lambda x: 1 / x,
    np.fabs: lambda x: call(np.absolute, x),
    np.power: _power,
    np.float_power: _power,
    np.hypot: lambda a, b: call(np.sqrt, a * a + b * b),
    np.logaddexp: _logaddexp,
    np.deg2rad: lambda x: math.pi / 180 * x,
    np.radians: lambda x: math.pi / 180 * x,
    np.rad2deg: lambda x: 180 / math.pi * x,
    np.degrees: lambda x: 180 / math.pi * x,
    np.less: lambda a, b: apply(less, a, b),
    np.less_equal: lambda a, b: apply(less_equal, a, b),
    np.greater: lambda a, b: apply(less, b, a),
    np.greater_equal: lambda a, b: apply(less_equal, b, a),
    np.equal: lambda a, b: apply(equal, a, b),
    np.not_equal: lambda a, b: 1 - apply(equal, a, b),
    np.logical_and: lambda a, b: a * b,
    np.logical_or: lambda a, b: call(np.maximum, a, b),
    np.logical_xor: lambda a, b: call(np.absolute, a - b),
    np.logical_not: lambda a: 1 - a,
    np.sign: _sign,
    np.copysign: lambda a, b: call(np.absolute, a) * (1 - 2 * apply(less, b, 0)),
    np.heaviside: lambda x, at_zero: apply(less, 0, x) + at_zero * apply(equal, x, 0),
    np.ceil: lambda x: -call(np.floor, -x),
    np.trunc: lambda x: _sign(x) * call(np.floor, call(np.absolute, x)),
    np.rint: _rint,
    np.floor_divide: lambda a, b: call(np.floor, a / b),
    np.remainder: lambda a, b: a - b * call(np.floor, a / b),
    np.fmod: lambda a, b: a - b * call(np.trunc, a / b),
    special.cbrt: lambda x: call(np.cbrt, x),
    special.expm1: lambda x: call(np.expm1, x),
    special.log1p: lambda x: call(np.log1p, x),
    special.logit: lambda x: call(np.log, x) - call(np.log1p, -x),
    special.xlogy: lambda a, b: where(apply(equal, a, 0), 0, a * call(np.log, b)),
    special.entr: lambda x: -call(special.xlogy, x, x),
    special.jv: lambda order, x: _bessel(special.jv, order, x),
    special.iv: lambda order, x: _bessel(special.iv, order, x),
    special.kv: lambda order, x: _bessel(special.kv, order, x),
    special.j0: lambda x: call(special.jv, 0, x),
    special.j1: lambda x: call(special.jv, 1, x),
    special.i0: lambda x: call(special.iv, 0, x),
    special.i1: lambda x: call(special.iv, 1, x),
    special.k0: lambda x: call(special.kv, 0, x),
    special.k1: lambda x: call(special.kv, 1, x),
}

# The derivatives of the functions of one variable.
DERIVATIVES: dict[Operation, Callable[[Expression], Expression]] = {
    np.square: lambda x: 2 * x,
    np.sqrt: lambda x: 0.5 / call(np.sqrt, x),
    np.cbrt: lambda x: call(np.absolute, x) ** (-2 / 3) / 3,
    np.absolute: _sign,
    np.exp: lambda x: call(np.exp, x),
    np.expm1: lambda x: call(np.exp, x),
    np.exp2: lambda x: math.log(2) * call(np.exp, math.log(2) * x),
    np.log: lambda x: 1 / x,
    np.log1p: lambda x: 1 / (1 + x),
    np.log2: lambda x: 1 / math.log(2) / x,
    np.log10: lambda x: 1 / math.log(10) / x,
    np.sin: lambda x: call(np.cos, x),
    np.cos: lambda x: -call(np.sin, x),
    np.tan: lambda x: call(np.cos, x) ** -2,
    np.sinc: lambda x: where(apply(equal, x, 0), 0, (call(np.cos, math.pi * x) - call(np.sinc, x)) / x),
    np.arcsin: lambda x: (1 - x * x) ** -0.5,
    np.arccos: lambda x: -((1 - x * x) ** -0.5),
    np.arctan: lambda x: 1 / (1 + x * x),
    np.sinh: lambda x: call(np.cosh, x),
    np.cosh: lambda x: call(np.sinh, x),
    np.tanh: lambda x: 1 - call(np.tanh, x) ** 2,
    np.arcsinh: lambda x: (1 + x * x) ** -0.5,
    np.arccosh: lambda x: (x * x - 1) ** -0.5,
    np.arctanh: lambda x: 1 / (1 - x * x),
    special.erf: lambda x: 2 / math.sqrt(math.pi) * call(np.exp, -(x * x)),
    special.erfc: lambda x: -2 / math.sqrt(math.pi) * call(np.exp, -(x * x)),
    special.ndtr: lambda x: call(np.exp, -0.5 * x * x) / math.sqrt(2 * math.pi),
    special.expit: lambda x: call(special.expit, x) * call(special.expit, -x),
    special.exp1: lambda x: -call(np.exp, -x) / x,
    special.gammaln: lambda x: call(special.digamma, x),
    special.gamma: lambda x: call(special.gamma, x) * call(special.digamma, x),
}
