"""Exact derivatives of an expression, its polynomial degree, and whether it can jump."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from hilbertvi.discretizations.expressions.expression import (
    ONE,
    ZERO,
    Expression,
    Input,
    Numbers,
    apply,
    choose,
    equal,
    in_order,
    leaf,
    less,
    less_equal,
)
from hilbertvi.discretizations.expressions.opaque import Difference, Opaque, Output
from hilbertvi.discretizations.expressions.vocabulary import DERIVATIVES, Bessel, Interpolation, Steps, call, where

Partials = dict[Input, Expression]


@dataclass(frozen=True)
class WithDerivative:
    """Passes on its first operand. The second is the derivative in the third, as a user has declared it."""

    def __call__(self, value: Numbers, derivative: Numbers, variable: Numbers) -> Numbers:
        return value


def partials(root: Expression, kind: str) -> Partials:
    """The derivatives in the inputs of one kind at the same point, but for those that vanish.

    A jump has the derivative zero, and so has an integral.
    """
    found: dict[Expression, Partials] = {}
    for node in in_order([root], lambda node: kind in node.kinds):
        if kind not in node.kinds or _is_step(node.operation) or getattr(node.operation, "kind", "") == "nonlocal":
            found[node] = {}
        elif not node.operands:
            found[node] = {node.operation: ONE}
        else:
            inner = [found[operand] for operand in node.operands]
            variables = {variable: None for own in inner for variable in own}
            chained = {x: _chain_rule(node, [own.get(x, ZERO) for own in inner]) for x in variables}
            found[node] = {x: derivative for x, derivative in chained.items() if derivative is not ZERO}
    return found[root]


def _is_step(operation: object) -> bool:
    return operation in (less, less_equal, equal, np.floor) or isinstance(operation, Steps)


def _chain_rule(node: Expression, changes: list[Expression]) -> Expression:
    """A choice selects among the changes. Multiplying them by zero would let in the NaN of a branch not taken."""
    operation, operands = node.operation, node.operands
    if operation is np.add or operation is np.subtract:
        return apply(operation, *changes)
    if operation is np.where or operation is choose:
        return apply(operation, operands[0], *changes[1:])
    if operation is np.maximum or operation is np.minimum:
        return where(apply(less, operands[1], operands[0]), *changes[:: 1 if operation is np.maximum else -1])
    if operation is np.divide:
        return (changes[0] - node * changes[1]) / operands[1]
    if isinstance(operation, WithDerivative):
        return operands[1] * changes[2]
    if isinstance(operation, Output):
        return changes[0] if changes[0] is ZERO else apply(operation, changes[0])
    return sum((_partial(node, i) * change for i, change in enumerate(changes) if change is not ZERO), ZERO)


def _partial(node: Expression, i: int) -> Expression:
    operation, operands = node.operation, node.operands
    if operation is np.multiply:
        return operands[1 - i]
    if operation is np.power:
        base, exponent = operands
        return node * call(np.log, base) if i else exponent * base ** (exponent - 1)
    if operation is np.arctan2:
        y, x = operands
        return (-y if i else x) / (x * x + y * y)
    if isinstance(operation, Opaque):
        return apply(Difference(operation, i), *operands)
    if isinstance(operation, Interpolation):
        return apply(Steps(operation.knots, operation.slopes), *operands)
    if isinstance(operation, Bessel):
        lower, higher = (call(operation.family, operation.order + shift, *operands) for shift in (-1, 1))
        if operation.family is special.jv:
            return (lower - higher) / 2
        return (lower + higher) / (2 if operation.family is special.iv else -2)
    return DERIVATIVES[operation](*operands)


def spatial_derivative(root: Expression, axis: int) -> Expression:
    """The derivative along a coordinate, through the unknown and the functions on the mesh too."""
    total = partials(root, "coordinate").get(Input("coordinate", axis), ZERO)
    for kind in "function", "unknown", "symbol":
        for x, derivative in partials(root, kind).items():
            total = total + derivative * leaf(*x._replace(direction=axis))
    return total


def polynomial_degree(
    root: Expression,
    given: Callable[[Expression], float | None],
    of_other: Callable[[float], float] = lambda degree: math.inf,
) -> float:
    """`given` has the degrees of the inputs, and of any parts that are not to be looked into.

    What is no polynomial has the degree ``of_other(degree of its operands)``.
    """
    degrees: dict[Expression, float] = {}
    for node in in_order([root], lambda node: given(node) is None):
        if (known := given(node)) is not None or not node.operands:
            degrees[node] = known or 0
            continue
        operation, own = node.operation, [degrees[operand] for operand in node.operands]
        power = node.operands[1].number if operation is np.power else 2.0 if operation is np.square else None
        if not any(own) or isinstance(operation, WithDerivative):
            degrees[node] = own[0]
        elif operation is np.multiply or (operation is np.divide and not own[1]):
            degrees[node] = sum(own)
        elif operation in (np.add, np.subtract) or (operation in (np.where, choose) and not own[0]):
            degrees[node] = max(own)
        elif power is not None and power > 0 and power.is_integer():
            degrees[node] = power * own[0]
        else:
            degrees[node] = of_other(sum(own) if operation is np.divide else max(own))
    return degrees[root]


def degree_in(root: Expression, *kinds: str) -> float:
    """The polynomial degree in the inputs of these kinds, which is infinite for any other dependence."""
    return polynomial_degree(root, lambda node: 0 if node.kinds.isdisjoint(kinds) else None if node.operands else 1)


def jumps_in(root: Expression, kind: str) -> list[Expression]:
    """The operations that may jump as the inputs of this kind change."""
    nodes = in_order([root], lambda node: kind in node.kinds)
    jumps = lambda operation: _is_step(operation) or operation is np.arctan2 or isinstance(operation, Opaque)
    return [node for node in nodes if kind in node.kinds and jumps(node.operation)]


def is_continuous_in(root: Expression, kind: str) -> bool:
    return not jumps_in(root, kind)
