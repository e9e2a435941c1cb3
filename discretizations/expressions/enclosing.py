"""Runs an expression on enclosures."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from hilbertvi.discretizations.expressions import elementary, polar
from hilbertvi.discretizations.expressions.calculus import WithDerivative
from hilbertvi.discretizations.expressions.enclosure import (
    POSITION_ERROR,
    Enclosure,
    added,
    broken,
    multiplied,
    scaled,
    selected,
    shifted,
)
from hilbertvi.discretizations.expressions.expression import (
    Expression,
    Input,
    Numbers,
    Operation,
    equal,
    leaf,
    less,
    less_equal,
)
from hilbertvi.discretizations.expressions.program import Program
from hilbertvi.discretizations.expressions.switches import Switches, either
from hilbertvi.discretizations.expressions.vocabulary import DERIVATIVES, Bessel, Interpolation, Steps

Value = Enclosure | float
Limits = Mapping[Expression, tuple[Numbers, Numbers]]


class Enclosing:
    """The enclosures of a program's outputs, from those of its inputs on some regions.

    Attributes
    ----------
    outputs
        The enclosure of each output of the program.
    levels
        The `levels` that `Switches` has collected during the run.
    nodes
        The enclosure of every step, if they are to be kept.
    """

    def __init__(
        self, program: Program, inputs: Mapping[Input, Enclosure], limits: Limits | None = None, keep: bool = False
    ) -> None:
        self._inputs, self._limits, self._any = inputs, limits, next(iter(inputs.values()))
        self._switches = Switches(*self._any.corners.shape)
        self.nodes: dict[Expression, Enclosure] | None = {} if keep else None
        found = program.interpret(lambda x: self._finished(leaf(*x), inputs[x]), self._step)
        with np.errstate(all="ignore"):
            self.outputs = [self._lifted(value).tight() for value in found]
        self.levels = self._switches.levels

    def _lifted(self, value: Value) -> Enclosure:
        return value if isinstance(value, Enclosure) else self._any.constant(value)

    def _step(self, node: Expression, operands: list[Value]) -> Enclosure:
        return self._finished(node, self._operate(node, operands))

    def _finished(self, node: Expression, found: Enclosure) -> Enclosure:
        if self._limits and node in self._limits:
            low, high = self._limits[node]
            found = replace(found.tight(), low=found.low.clip(low, high), high=found.high.clip(low, high))
        if self.nodes is not None:
            self.nodes[node] = found.tight()
        return found

    def _operate(self, node: Expression, operands: list[Value]) -> Enclosure:
        operation, switches = node.operation, self._switches
        if operation in _ARITHMETIC:
            return _ARITHMETIC[operation](*operands)
        if operation is less or operation is less_equal:
            return switches.is_positive(_subtract(operands[1], operands[0]), operation is less_equal)
        if operation is equal:
            return switches.is_zero(_subtract(*operands))
        lifted = [self._lifted(operand) for operand in operands]
        if operation is np.where:
            return self._where(node, *lifted)
        if operation is np.maximum:
            return switches.maximum(*lifted)
        if operation is np.minimum:
            return scaled(switches.maximum(*(scaled(operand, -1) for operand in lifted)), -1)
        if operation is np.arctan2:
            return self._angle(*lifted)
        if isinstance(operation, WithDerivative):
            return lifted[0]
        return self._of_one_variable(operation, lifted[0].tight())

    def _of_one_variable(self, operation: Any, a: Enclosure) -> Enclosure:
        if operation is np.absolute:
            return self._switches.absolute(a)
        if operation is np.floor:
            return self._switches.floor(a)
        if isinstance(operation, Interpolation):
            return self._switches.interpolation(operation, a)
        if isinstance(operation, Steps):
            return self._switches.steps(operation, a)
        if isinstance(operation, Bessel):
            return elementary.bessel(operation, a)
        return _SMOOTH[operation](a) if operation in _SMOOTH else _monotone(operation, a)

    def _where(self, node: Expression, condition: Enclosure, a: Enclosure, b: Enclosure) -> Enclosure:
        found = either(condition, a, b)
        doubtful = (condition.low != condition.high) & ~np.isfinite(found.high - found.low)
        if self._limits is not None or not doubtful.any():
            return found
        # A branch may be unbounded only where it is not taken, as exp(−1/(1 − r²)) is beyond r = 1.
        test, *branches = node.operands
        known = Enclosing(Program([test]), self._inputs, {}, keep=True).nodes or {}
        a, b = (
            Enclosing(Program([branch]), self._inputs, _implied(test, holds, known)).outputs[0]
            for branch, holds in zip(branches, (True, False), strict=True)
        )
        return selected(
            doubtful, found.between(np.minimum(a.low, b.low), np.maximum(a.high, b.high), found.taylor), found
        )

    def _angle(self, y: Enclosure, x: Enclosure) -> Enclosure:
        """arctan2. In general it is an arctangent of the quotient whose divisor keeps further from zero."""
        y, x = y.tight(), x.tight()
        is_upper, is_lower = y.low >= 0, (y.high <= 0) & (y.low < 0)
        is_flat = (y.low == 0) & (y.high == 0)
        is_right = (x.low > 0) | (is_flat & (x.low == 0))
        is_left = ((x.high < 0) | (is_flat & (x.high == 0) & (x.low < 0))) & (is_upper | is_lower)
        is_upright = (x.low == 0) & (x.high == 0) & (is_upper | is_lower) & ~is_flat
        is_vertical = is_upright | (np.maximum(y.low, -y.high) > np.maximum(x.low, -x.high).clip(0))
        is_clear = is_right | is_left | is_vertical
        nearest = np.sqrt(elementary.least_size(x) ** 2 + elementary.least_size(y) ** 2)
        is_affine = x.slopes is not None and y.slopes is not None
        # Limits hold only in a part of each region, which its corners do not describe.
        if is_affine and not self._limits and (nearest > 0)[is_clear].all():
            found = polar.angle(y, x, nearest, 1.0 * is_upper - is_lower)
        else:
            quotient = _divide(selected(is_vertical, scaled(x, -1), y), selected(is_vertical, y, x))
            turns = np.where(is_vertical, 0.5, ~is_right) * np.where(is_upper, math.pi, -math.pi)
            found = added(_monotone(np.arctan, quotient.tight()), x.between(turns, turns, x.rows(0)))
        if is_clear.all():
            return found
        self._switches.is_positive(selected(is_clear, y.constant(1), y), True)
        reach = np.where(x.low >= 0, math.pi / 2, math.pi)
        taylor = np.maximum(broken(x, x.rows(0), 0), broken(y, y.rows(0), 0))
        return selected(is_clear, found, x.between(np.where(is_upper, 0, -reach), np.where(is_lower, 0, reach), taylor))


def _enclosure(value: Value) -> Enclosure:
    """The operand beside a number. It is no number itself, since `apply` has folded operations on constants."""
    assert not isinstance(value, float)
    return value


def _add(a: Value, b: Value) -> Enclosure:
    if isinstance(a, float):
        return shifted(_enclosure(b), a)
    return shifted(a, b) if isinstance(b, float) else added(a, b)


def _subtract(a: Value, b: Value) -> Enclosure:
    return _add(a, -b if isinstance(b, float) else scaled(b, -1))


def _multiply(a: Value, b: Value) -> Enclosure:
    if isinstance(a, float):
        return scaled(_enclosure(b), a)
    return scaled(a, b) if isinstance(b, float) else multiplied(a, b)


def _divide(a: Value, b: Value) -> Enclosure:
    return _multiply(a, float(np.divide(1, b)) if isinstance(b, float) else elementary.power(b.tight(), -1.0))


def _power(base: Value, exponent: Value) -> Enclosure:
    if isinstance(exponent, float):
        return elementary.power(_enclosure(base).tight(), exponent)
    logarithm = float(np.log(base)) if isinstance(base, float) else _monotone(np.log, base)
    return elementary.exponential(_multiply(exponent, logarithm).tight())


def _monotone(function: np.ufunc, a: Enclosure) -> Enclosure:
    a = elementary.within(a, *elementary.MONOTONE[function])
    variable = Enclosure.of_coordinate(np.array([a.low, a.high]), np.ones((1, len(a.low))), a.order)
    derivative = Enclosing(_derivative_of(function), {Input("variable"): variable}).outputs[0]
    outer = np.concatenate([derivative.size[None], derivative.rows(a.order - 1)])
    return elementary.monotone(function, a, outer / np.arange(1, a.order + 1)[:, None])


@functools.cache
def _derivative_of(function: Operation) -> Program:
    return Program([DERIVATIVES[function](leaf("variable"))])


def _implied(test: Expression, holds: bool, known: Mapping[Expression, Enclosure]) -> Limits:
    """Intervals for parts of a condition, given that it holds or that it fails."""
    limits: dict[Expression, tuple[Numbers, Numbers]] = {}
    pending: list[tuple[Expression, Numbers, Numbers]] = [(test, float(holds), float(holds))]
    while pending:
        node, low, high = pending.pop()
        if node.number is None:
            earlier = limits.get(node, (-np.inf, np.inf))
            limits[node] = np.maximum(low, earlier[0]), np.minimum(high, earlier[1])
            pending += _implied_by(node, low, high, known)
    return limits


def _implied_by(
    node: Expression, low: Numbers, high: Numbers, known: Mapping[Expression, Enclosure]
) -> list[tuple[Expression, Numbers, Numbers]]:
    operation, (a, b) = node.operation, (*node.operands, node, node)[:2]
    is_certain = isinstance(low, float) and low == high
    if is_certain and operation in (less, less_equal):
        a, b = (a, b) if low else (b, a)
        floor: Any = known[a].low if a in known else a.number
        ceiling: Any = known[b].high if b in known else b.number
        # Drawn in by rounding, which would otherwise put a pole at the boundary back inside.
        margins = [POSITION_ERROR * np.abs(np.nan_to_num(end)) for end in (floor, ceiling)]
        return [(a, -np.inf, ceiling - margins[1]), (b, floor + margins[0], np.inf)]
    if is_certain and operation is (np.multiply if low else np.maximum):  # "and" that holds, or "or" that fails
        return [(a, low, high), (b, low, high)]
    if operation is np.subtract and a.number is not None:
        return [(b, a.number - high, a.number - low)]
    if operation is np.sqrt:
        return [(a, np.maximum(low, 0) ** 2, np.square(high))]
    if operation is np.absolute or operation is np.square:
        reach = high if operation is np.absolute else np.sqrt(np.maximum(high, 0))
        return [(a, -reach, reach)]
    return []


_ARITHMETIC: dict[Operation, Callable[..., Enclosure]] = {
    np.add: _add,
    np.subtract: _subtract,
    np.multiply: _multiply,
    np.divide: _divide,
    np.power: _power,
}

_SMOOTH: dict[Operation, Callable[[Enclosure], Enclosure]] = {
    np.square: lambda a: replace(elementary.power(a, 2.0), legs=() if a.slopes is None else (a,)),
    np.sqrt: lambda a: polar.distance(a) if len(a.legs) > 1 else elementary.power(a, 0.5),
    np.cbrt: elementary.cube_root,
    np.exp: elementary.exponential,
    np.expm1: lambda a: shifted(elementary.exponential(a), -1.0),
    np.sin: functools.partial(elementary.wave, np.sin),
    np.cos: functools.partial(elementary.wave, np.cos),
    np.tan: lambda a: _divide(elementary.wave(np.sin, a), elementary.wave(np.cos, a)),
    np.sinc: elementary.cardinal_sine,
    np.sinh: functools.partial(elementary.hyperbolic, np.sinh),
    np.cosh: functools.partial(elementary.hyperbolic, np.cosh),
    np.tanh: elementary.hyperbolic_tangent,
    special.expit: lambda a: shifted(scaled(elementary.hyperbolic_tangent(scaled(a, 0.5)), 0.5), 0.5),
    special.gammaln: elementary.log_gamma,
    special.gamma: lambda a: elementary.exponential(elementary.log_gamma(a).tight()),
}
