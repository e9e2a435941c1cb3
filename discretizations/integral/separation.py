"""Finds the terms of a kernel that are a function of t times a function of s.

However rough their factors are, they need only the integrals of loads.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from hilbertvi.discretizations.assembly.definitions import UNKNOWN, Integrate, Kernel
from hilbertvi.discretizations.expressions.expression import (
    ONE,
    ZERO,
    Expression,
    apply,
    leaf,
    leaves,
    linear_combination,
    substitute,
)
from hilbertvi.discretizations.expressions.vocabulary import call

MAX_TERMS = 64  # into which a product of sums is multiplied out

Products = list[tuple[Expression, Expression]]


def separated(kernel: Kernel, dim: int) -> tuple[Products, Kernel]:
    """The factors of those terms, each as a function of the point, and the kernel that is left."""
    if kernel.singularity:
        return [], kernel
    products, rest = [], ZERO
    as_point = {leaf("coordinate", dim + axis): leaf("coordinate", axis) for axis in range(dim)}
    for term, weight in linear_combination(kernel.function).items():
        if (found := _products(term, dim)) is None:
            rest = rest + weight * term
        else:
            products += [(weight * a, substitute(b, as_point)) for a, b in found]
    return products, replace(kernel, function=rest)


def image_of_unknown(products: Products, rest: Kernel) -> Expression:
    """Under the kernel that these make up."""
    integral = Kernel(ONE, causal=True) if rest.causal else Integrate()
    image = ZERO if rest.function is ZERO else apply(rest, UNKNOWN)
    return sum((a * apply(integral, b * UNKNOWN) for a, b in products), image)


def _sides(f: Expression, dim: int) -> set[int]:
    return {x.operation.component // dim for x in leaves([f], "coordinate")}


def _products(f: Expression, dim: int) -> Products | None:
    if len(sides := _sides(f, dim)) < 2:
        return [(ONE, f) if sides == {1} else (f, ONE)]
    operation, operands = f.operation, f.operands * (2 if f.operation is np.square else 1)
    if operation in (np.exp, np.sin, np.cos):
        return _of_a_sum(operation, operands[0], dim)
    if operation not in (np.add, np.subtract, np.multiply, np.square, np.divide):
        return None
    first, second = (_products(operand, dim) for operand in operands)
    if first is None or second is None or len(first) * len(second) > MAX_TERMS:
        return None
    if operation is np.add or operation is np.subtract:
        return first + [(apply(operation, 0, a), b) for a, b in second]
    if operation is np.divide:
        return [(a / second[0][0], b / second[0][1]) for a, b in first] if len(second) == 1 else None
    return [(a * c, b * d) for (a, b), (c, d) in itertools.product(first, second)]


def _of_a_sum(function: np.ufunc, argument: Expression, dim: int) -> Products | None:
    terms = linear_combination(argument)
    if any(len(_sides(term, dim)) > 1 for term in terms):
        return None
    t, s = (sum((w * f for f, w in terms.items() if (_sides(f, dim) == {1}) == is_s), ZERO) for is_s in (False, True))
    if function is np.exp:  # if neither factor can overflow
        is_bounded = all(
            f is ONE or (weight < 0 and f.operation in (np.square, np.absolute)) for f, weight in terms.items()
        )
        return [(call(np.exp, t), call(np.exp, s))] if is_bounded else None
    (sin_t, sin_s), (cos_t, cos_s) = ([call(wave, t), call(wave, s)] for wave in (np.sin, np.cos))
    return [(sin_t, cos_s), (cos_t, sin_s)] if function is np.sin else [(cos_t, cos_s), (-sin_t, sin_s)]
