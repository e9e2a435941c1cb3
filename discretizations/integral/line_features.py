"""Reads a kernel on a line as functions of the distance t − s, and what is left when those are held constant."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hilbertvi.discretizations.assembly.evaluation import at_coordinates
from hilbertvi.discretizations.assembly.partition import ACCURACY, breakpoints
from hilbertvi.discretizations.assembly.remainders import FULL_DEGREE
from hilbertvi.discretizations.assembly.screening import on_one_box
from hilbertvi.discretizations.expressions.calculus import degree_in
from hilbertvi.discretizations.expressions.expression import (
    ONE,
    Expression,
    apply,
    equal,
    in_order,
    leaf,
    less,
    less_equal,
    linear_combination,
    substitute,
)
from hilbertvi.spaces.validation import EPS, Array

T, S, DISTANCE = leaf("coordinate", 0), leaf("coordinate", 1), leaf("distance")


class Features(NamedTuple):
    """
    Attributes
    ----------
    with_distance
        The kernel with t − s as an input of its own, since on tiny cells the difference has lost its digits.
    rest
        The kernel with an input "uncertainty" in the place of each function of the distance.
    breakpoints
        Values of t − s between which those functions are close to polynomials, but for powers and logarithms of the
        distance itself, which have rules of their own.
    """

    with_distance: Expression
    rest: Expression
    breakpoints: Array


def features_of(kernel: Expression, start: float, end: float, longest: float, causal: bool) -> Features:
    """On the interval from `start` to `end`, whose cells are no longer than `longest`."""
    if "opaque" in kernel.kinds or kernel.number is not None:
        return Features(kernel, ONE, np.zeros(0))
    with_distance = _in_terms_of_distance(kernel)
    is_of_distance = lambda node: node.kinds == {"distance"}
    nodes = in_order([with_distance], lambda node: not is_of_distance(node))
    parts = [node for node in nodes if is_of_distance(node) and degree_in(node, "distance") > 2]
    held = {part: leaf("uncertainty", i) for i, part in enumerate(parts)}
    rest = substitute(substitute(with_distance, held), {DISTANCE: T - S})
    rough = [substitute(factor, {DISTANCE: T}) for part in parts for factor in _factors(part)]
    found = np.zeros(0)
    length, degree, accuracy = end - start, FULL_DEGREE[1], ACCURACY[1].relative
    least = 0.0 if causal else -length
    if rough:
        enclosures, ratio = on_one_box(tuple(rough), (least,), (length,), degree + 1), 2 * longest / (length - least)
        sizes = (np.abs(at_coordinates(f, np.array([[0.31, 0.83]]) * length)).max() for f in rough)
        remainders = (f.rows(degree + 1)[-1, 0] * ratio ** (degree + 1) for f in enclosures)
        if not all(remainder <= accuracy * size for remainder, size in zip(remainders, sizes, strict=True)):
            found = breakpoints(rough, np.ones(1), least, length, accuracy, degree)
    return Features(with_distance, rest, found[1:-1][np.abs(found[1:-1]) > 64 * EPS * max(abs(start), abs(end))])


def _in_terms_of_distance(kernel: Expression) -> Expression:
    new: dict[Expression, Expression] = {}
    for node in in_order([kernel]):
        operation, operands = node.operation, [new[operand] for operand in node.operands]
        own = apply(operation, *operands) if operands else node
        if operation in (less, less_equal, equal, np.maximum, np.minimum):
            difference = _as_distance(operands[0] - operands[1])
            if difference.kinds == {"distance"} and own.kinds != {"distance"}:
                own = apply(operation, difference, 0) + (operands[1] if operation in (np.maximum, np.minimum) else 0)
        new[node] = _as_distance(own) if operation in (np.add, np.subtract) else own
    return new[kernel]


def _as_distance(f: Expression) -> Expression:
    """f itself, unless it is an affine function of t − s."""
    weights = linear_combination(f)
    if set(weights) <= {T, S, DISTANCE, ONE} and T in weights and weights[T] == -weights.get(S, 0):
        return (weights[T] + weights.get(DISTANCE, 0)) * DISTANCE + weights.get(ONE, 0)
    return f


def _factors(part: Expression) -> list[Expression]:
    """The terms and factors of a function of the distance, but for its powers and logarithms."""

    def is_combination(node: Expression) -> bool:
        is_quotient = node.operation is np.divide and _is_power(node.operands[1])
        return is_quotient or node.operation in (np.add, np.subtract, np.multiply)

    nodes = (node for node in in_order([part], is_combination) if not is_combination(node))
    return [node for node in nodes if not _is_power(node.operands[0] if node.operation is np.log else node)]


def _is_power(f: Expression) -> bool:
    """Whether f is a multiple of a power of the distance, on each side of the diagonal."""
    for node in in_order([f]):
        is_scaling = node.operation is np.power and node.operands[1].number is not None
        if node.operands and not (
            is_scaling or node.operation in (np.absolute, np.square, np.sqrt, np.multiply, np.divide)
        ):
            return False
    return True
