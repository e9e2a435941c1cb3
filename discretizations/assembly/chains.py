"""A linear operator in L², as a sum of products of kernels, integrals and multiplications by functions."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from hilbertvi.discretizations.expressions.expression import ZERO, Expression, apply, leaf, linear_combination

# The last step is applied first. Each is a function to multiply by, or an operation that has an `adjoint`.
Chain = tuple[Any, ...]


class NotAffineError(Exception):
    """The expression is no such sum."""


def chains_of(f: Expression) -> Iterator[tuple[Chain, float]]:
    """The linear part of an affine expression, with the weight of each product."""
    for term, weight in linear_combination(f).items():
        if term is leaf("unknown"):
            yield (), weight
        elif "unknown" in term.kinds:
            step, inner = _outermost(term)
            yield from (((step, *chain), weight * factor) for chain, factor in chains_of(inner))


def _outermost(term: Expression) -> tuple[Any, Expression]:
    operation, operands = term.operation, term.operands
    if getattr(operation, "kind", None) == "nonlocal":
        return operation, operands[0]
    if operation is np.multiply or operation is np.divide:
        for inner, factor in [operands, operands[::-1]][: 1 + (operation is np.multiply)]:
            if not factor.kinds & {"unknown", "nonlocal"}:
                return factor if operation is np.multiply else 1 / factor, inner
    raise NotAffineError


def adjoint_chain(chain: Chain) -> Chain:
    return tuple(step if isinstance(step, Expression) else step.adjoint for step in reversed(chain))


def adjoint_of(f: Expression) -> Expression:
    total = ZERO
    for chain, weight in chains_of(f):
        image = leaf("unknown")
        for step in reversed(adjoint_chain(chain)):
            image = step * image if isinstance(step, Expression) else apply(step, image)
        total = total + weight * image
    return total
