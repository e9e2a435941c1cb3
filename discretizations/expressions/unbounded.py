"""Bounds on the mean of a function in regions where it has no bound, as powers and logarithms of a distance have none.

A function has the *growth* (c, α) if its size exceeds c·s^(−α) on at most the fraction s of the region. It has the
*decay* (c, β) if its size is below c·s^β on at most that fraction. Products add the exponents, and a negative power
turns a decay into a growth.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hilbertvi.discretizations.expressions.enclosing import Enclosing
from hilbertvi.discretizations.expressions.enclosure import Enclosure, times
from hilbertvi.discretizations.expressions.expression import Expression, Input, Numbers, in_order
from hilbertvi.discretizations.expressions.program import Program
from hilbertvi.spaces.validation import Array

LOGARITHM = 0.05  # the exponent that a logarithm is counted as


class PowerLaw(NamedTuple):
    factor: Numbers
    exponent: Numbers


def mean_size(root: Expression, inputs: Mapping[Input, Enclosure], dim: int, power: int) -> Array:
    """A bound on (the mean of |f|^power)^(1/power), on regions of dimension `dim`. It may be infinite."""
    enclosures = Enclosing(Program([root]), inputs, keep=True).nodes or {}
    growth: dict[Expression, PowerLaw] = {}
    decay: dict[Expression, PowerLaw] = {}
    with np.errstate(all="ignore"):
        for node in in_order([root]):
            if node.number is not None:
                growth[node] = decay[node] = PowerLaw(abs(node.number), 0.0)
                continue
            own = enclosures[node]
            least = np.maximum(own.low, -own.high)
            growth[node] = _where(np.isfinite(own.size), PowerLaw(own.size, 0.0), _growth(node, growth, decay))
            decay[node] = _where(least > 0, PowerLaw(least, 0.0), _decay(node, enclosures, decay, dim))
        factor, exponent = growth[root]
        return np.where(power * exponent < 1, factor / (1 - power * exponent) ** (1 / power), np.inf)


def _where(first: ArrayLike, a: PowerLaw, b: PowerLaw) -> PowerLaw:
    return PowerLaw(np.where(first, a.factor, b.factor), np.where(first, a.exponent, b.exponent))


def _exponent_of(node: Expression) -> float | None:
    fixed = {np.square: 2.0, np.sqrt: 0.5, np.cbrt: 1 / 3, np.absolute: 1.0}
    return node.operands[1].number if node.operation is np.power else fixed.get(node.operation)


def _growth(node: Expression, growth: Mapping[Expression, PowerLaw], decay: Mapping[Expression, PowerLaw]) -> PowerLaw:
    operation, operands = node.operation, node.operands
    if (power := _exponent_of(node)) is not None:
        law = (growth if power > 0 else decay)[operands[0]]
        return PowerLaw(np.power(law.factor, power), law.exponent * abs(power))
    if operation in (np.log, np.log2, np.log10):
        (small, order), (large, other) = decay[operands[0]], growth[operands[0]]
        size = np.maximum(np.abs(np.log(small)), np.abs(np.log(large))) + (order + other) / (math.e * LOGARITHM)
        return PowerLaw(2 * size, LOGARITHM)
    if operation not in (np.multiply, np.divide, np.add, np.subtract, np.maximum, np.minimum, np.where):
        return PowerLaw(np.inf, 0.0)
    # Each of two operands is given half of the fraction.
    a, b = (growth[operand] for operand in operands[-2:])
    if operation is np.divide:
        b = PowerLaw(np.divide(1, decay[operands[1]].factor), decay[operands[1]].exponent)
    if operation is np.multiply or operation is np.divide:
        return PowerLaw(times(a.factor, b.factor) * 2 ** (a.exponent + b.exponent), a.exponent + b.exponent)
    return PowerLaw(a.factor * 2**a.exponent + b.factor * 2**b.exponent, np.maximum(a.exponent, b.exponent))


def _decay(
    node: Expression, enclosures: Mapping[Expression, Enclosure], decay: Mapping[Expression, PowerLaw], dim: int
) -> PowerLaw:
    operation, operands, own = node.operation, node.operands, enclosures[node]
    if (power := _exponent_of(node)) is not None and power > 0:
        return PowerLaw(np.power(decay[operands[0]].factor, power), decay[operands[0]].exponent * power)
    law = PowerLaw(_steepness(own) / (4 * dim**2), 1.0)
    if operation is np.multiply:
        a, b = (decay[operand] for operand in operands)
        exponent = a.exponent + b.exponent
        return _where(law.factor > 0, law, PowerLaw(a.factor * b.factor / 2**exponent, exponent))
    if operation is np.add:  # a sum of two terms that are not negative is at least each of them
        signs = [enclosures[a].low >= 0 if a.number is None else a.number >= 0 for a in operands]
        a, b = (decay[operand] for operand in operands)
        law = _where((law.factor > 0) | ~(signs[0] & signs[1]), law, _where(a.factor > b.factor, a, b))
        if dim > 1 and all(_exponent_of(operand) == 2 for operand in operands):
            radial = _decay_of_squared_distance(*(enclosures[operand.operands[0]] for operand in operands))
            return _where(radial.factor > 0, radial, law)
    return law


def _decay_of_squared_distance(a: Enclosure, b: Enclosure) -> PowerLaw:
    """For a² + b², where a and b are affine. It is below τ on a disc of area πτ in the plane of (a, b).

    The region's image holds the triangles of its corners. By Brunn's theorem, its density is at most 3 over their area.
    """
    if a.slopes is None or b.slopes is None:
        return PowerLaw(0.0, 1.0)
    p, q = a.corners - a.corners[0], b.corners - b.corners[0]
    area = np.abs(p[:, None] * q[None] - p[None] * q[:, None]).max(axis=(0, 1)) / 2
    return PowerLaw(area / (3 * np.pi), 1.0)


def _steepness(a: Enclosure) -> Array:
    """A lower bound on how fast the function changes along one diagonal of the region, anywhere in it.

    It is then below τ on at most the fraction 2·dim·τ/steepness of a simplex or a box. A diagonal is at most two of
    the directions, so the derivative along it varies by at most eight times the second Taylor bound.
    """
    spread = a.corners.max(axis=0) - a.corners.min(axis=0)
    slack = 0 if a.slopes is not None else 2 * a.slack
    return np.fmax(spread - slack - 8 * a.rows(2)[1], 0)
