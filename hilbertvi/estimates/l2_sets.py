"""Finds the undiscretised projection for a problem in L²."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hilbertvi.discretizations.bounds.cell_norms import cell_squares, top_modes
from hilbertvi.discretizations.bounds.true_prox import Nearest, PointwiseProx, StateProx
from hilbertvi.discretizations.forms.functions import is_number
from hilbertvi.discretizations.forms.transcript import NoGuaranteeError
from hilbertvi.discretizations.function_spaces.stated import sources_of, undiscretised, weighted_sum
from hilbertvi.discretizations.operators.volterra import Volterra
from hilbertvi.estimates.stated import Stated
from hilbertvi.spaces.operators.algebra import terms_of, unshifted
from hilbertvi.spaces.sets.abilities.nodal import bounds_of
from hilbertvi.spaces.sets.ball import Ball
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.sets.intersection import members_of
from hilbertvi.spaces.sets.polyhedron import LinearConstraints
from hilbertvi.spaces.sets.preimage import Preimage
from hilbertvi.spaces.sets.whole_space import WholeSpace
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.terms.l1_norm import L1Norm

TrueProx = Callable[[Vector, float], Nearest]


def true_prox(rich: Stated) -> TrueProx:
    problem = rich.problem
    members = [C for C in members_of(problem.feasible_set) if not isinstance(C, WholeSpace)]
    if all(map(_is_plain_box, members)):
        return PointwiseProx(*_limits([_bounds(rich, C) for C in members]), _weight(rich))
    if problem.nonsmooth is None and all(isinstance(C, Preimage) for C in members):
        return StateProx(*_limits([_state_bounds(rich, C) for C in members]))
    known = (_is_plain_box(C) or isinstance(C, Ball | LinearConstraints) for C in members)
    if problem.nonsmooth is None and all(known) and problem.has_prox():

        def in_the_space(z: Vector, step: float) -> Nearest:
            point = problem.prox(z, step)
            return Nearest(point, remainders := cell_squares(top_modes(point)), 0 * remainders, is_split=False)

        return in_the_space
    kinds = " with ".join(dict.fromkeys(type(part).__name__ for part in (*members, problem.nonsmooth) if part))
    raise NoGuaranteeError(f"no bound is known for {kinds}")


def _is_plain_box(C: Any) -> bool:
    return isinstance(C, Box) and bounds_of(C) is not None


def _limits(pairs: list[tuple[Any, Any]]) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    return tuple(lower for lower, _ in pairs), tuple(upper for _, upper in pairs)


def _bounds(rich: Stated, box: Any) -> tuple[Any, Any]:
    given = rich.transcript.arguments_of(box)
    if given["fixed"] is not None:
        raise NoGuaranteeError("boundary values have no meaning in L²")
    return _everywhere(rich, given["lower"], -math.inf), _everywhere(rich, given["upper"], math.inf)


def _weight(rich: Stated) -> Any:
    term = rich.problem.nonsmooth
    if term is not None and not isinstance(term, L1Norm):
        raise NoGuaranteeError(f"no bound is known for {type(term).__name__}")
    return 0.0 if term is None else _everywhere(rich, rich.transcript.arguments_of(term)["weight"], 0.0)


def _everywhere(rich: Stated, f: Any, default: float) -> Any:
    """A function that is given on some regions takes the default on the others."""
    f, mesh = undiscretised(default if f is None else f, rich.mesh), rich.mesh
    if not isinstance(f, Mapping):
        return f
    filled = {**dict.fromkeys(mesh.regions, default), **f}
    if not mesh.regions or set(f) - set(mesh.regions) or set(f) & set(mesh.boundaries):
        raise NoGuaranteeError("conditions on a boundary have no meaning in L²")
    if (np.bincount(np.concatenate(list(mesh.regions.values())), minlength=mesh.num_cells) != 1).any():
        raise NoGuaranteeError("bounds or weights are given on regions that do not divide the mesh")
    return filled


def _state_bounds(rich: Stated, C: Any) -> tuple[Any, Any]:
    linear, shift = unshifted(C.operator)
    (weight, K), *others = terms_of(linear)
    if others or not (isinstance(K, Volterra) and K.is_plain and weight and _is_plain_box(C.target)):
        raise NoGuaranteeError("of preimages, only that of a Box under a plain Volterra operator has a bound")
    offsets = [(-s.weight / weight, undiscretised(s.function, rich.mesh)) for s in sources_of(shift)] if shift else []
    lower, upper = (
        f / weight if is_number(f) and math.isinf(f) else weighted_sum([(1 / weight, f), *offsets])
        for f in _bounds(rich, C.target)
    )
    return (lower, upper) if weight > 0 else (upper, lower)
