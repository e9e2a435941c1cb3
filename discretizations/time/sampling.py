"""Integrals in space at many times. A fixed rule does them, once it has agreed with the adaptive one at a few."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hilbertvi.discretizations.elements.reference import quadrature_rule
from hilbertvi.discretizations.forms.evaluation import evaluation_matrix
from hilbertvi.discretizations.forms.functions import Sites, evaluate
from hilbertvi.spaces.validation import Array

MOST_POINTS = 2**23


class FixedRule:
    """Its points, with the basis at them, are found once."""

    def __init__(self, space: Any, degree: int) -> None:
        points, weights = quadrature_rule(space.mesh.dim, degree)
        self._sites = Sites(space.mesh, slice(None), points)
        self.weights = np.outer(space.mesh._measures, weights).ravel()
        self.basis = evaluation_matrix(space, self._sites)

    def values(self, f: Any) -> Array:
        return evaluate(f, self._sites).ravel()


def at_many_times(
    space: Any,
    count: int,
    careful: Callable[[int], Array],
    quick: Callable[[FixedRule, int], Array],
    degrees: Sequence[int],
    tolerance: float,
) -> Array:
    """A row for each of `count` times. The rules of these `degrees` are tried in turn, at the ends, in the middle and
    where the row is largest."""
    known = {k: careful(k) for k in (0, count // 2, count - 1)}
    suits = hasattr(space, "dof_map") and not space.has_own_rule and count > 4
    for degree in degrees if suits else ():
        if space.mesh.num_cells * len(quadrature_rule(space.mesh.dim, degree)[1]) > MOST_POINTS:
            break
        rule = FixedRule(space, degree)
        if not all(_agree(quick(rule, k), row, tolerance) for k, row in known.items()):
            continue
        rows = np.array([known[k] if k in known else quick(rule, k) for k in range(count)])
        largest = int(np.abs(rows).sum(axis=1).argmax())
        if largest not in known:
            known[largest] = careful(largest)
        if rows.any() and _agree(rows[largest], known[largest], tolerance):
            return rows
    return np.array([known[k] if k in known else careful(k) for k in range(count)])


def _agree(row: Array, reference: Array, tolerance: float) -> bool:
    return bool(np.abs(row - reference).sum() <= tolerance * np.abs(reference).sum())
