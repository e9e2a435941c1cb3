"""The projection onto a box that is cut by balls and by linear constraints.

It is a clipped function of their multipliers, which maximise a concave dual function. Where the Gram matrix of the
constraints' gradients, over the points that are not clipped, is at least γ, the true multipliers lie within ‖g‖/γ of
those at which the constraints are off by g. So they enter as inexact numbers.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.optimize import minimize

from hilbertvi.discretizations.assembly.definitions import NoGuaranteeError
from hilbertvi.discretizations.assembly.evaluation import evaluate
from hilbertvi.discretizations.assembly.functions import by_region
from hilbertvi.discretizations.assembly.rules import patches_for
from hilbertvi.discretizations.bounds.images import Images, Inexact
from hilbertvi.discretizations.bounds.resolution import Resolution, Tolerance
from hilbertvi.discretizations.bounds.true_prox import Nearest, clipped
from hilbertvi.discretizations.expressions.expression import ONE, ZERO, Expression, Operand, apply, less
from hilbertvi.discretizations.expressions.vocabulary import call
from hilbertvi.spaces.validation import EPS, Array

NEWTON_STEPS = 8  # at most. They start from the multipliers that quadrature gives, which are close.
SEARCHED = 1e-3  # of the function's norm: the distance within which the true multipliers are sought
MAX_CONSTRAINTS = 20  # their Gram matrix costs one proved integral for each pair
DEGENERATE = "the constraints that are active are nearly dependent, or act only where bounds do"

Function = TypeVar("Function", Expression, Array)  # a formula, or its values at the points of a rule


class Constraint(NamedTuple):
    """‖w − function‖ ≤ level for a ball. Otherwise ⟨function, w⟩ ≤ level or = level, for a function of norm about 1."""

    function: Any
    level: float
    is_ball: bool = False
    is_equality: bool = False

    def density(self, w: Function) -> Function:
        """The function whose integral, less `offset`, is the constraint's residual at w."""
        return (w - self.function) ** 2 / (2 * self.level) if self.is_ball else self.function * w

    @property
    def offset(self) -> float:
        return self.level / 2 if self.is_ball else self.level

    def gradient(self, w: Function) -> Function:
        return (w - self.function) / self.level if self.is_ball else self.function


def _unclipped(z: Function, constraints: Sequence[Constraint], multipliers: Iterable[Operand]) -> tuple[Function, Any]:
    """The minimiser of the Lagrangian, and its curvature."""
    curvature: Any = 1.0
    for own, multiplier in zip(constraints, multipliers, strict=True):
        z = z + multiplier * own.function / own.level if own.is_ball else z - multiplier * own.function
        curvature = curvature + multiplier / own.level if own.is_ball else curvature
    return z / curvature, curvature


@dataclass(frozen=True)
class MultiplierProx:
    lower: Expression
    upper: Expression
    constraints: Sequence[Constraint]

    def __call__(self, z: Expression, slope: Expression, images: Images, accuracy: float | None) -> Nearest:
        multipliers, size = self._by_quadrature(z, images)
        if accuracy is not None:
            return Nearest(self._point(z, self._enclosed(z, multipliers, size, images, accuracy)), z)
        return Nearest(self._point(z, multipliers.tolist()), z)

    def _point(self, z: Expression, multipliers: Sequence[Operand]) -> Expression:
        return clipped(_unclipped(z, self.constraints, multipliers)[0], self.lower, self.upper)

    def _by_quadrature(self, z: Expression, images: Images) -> tuple[Array, float]:
        """The multipliers, and the size of the functions."""
        functions, mesh = [z, self.lower, self.upper, *(own.function for own in self.constraints)], images.mesh
        together = sum((f * f for f in functions if f.number is None), ZERO)
        samples = []
        for cells, formula in by_region(together, mesh):
            for pieces, points, rule in patches_for(formula, mesh, cells, [], 2 * images.space.degree + 2):
                rows = (evaluate(f, pieces.geometry(points)).ravel() for f in functions)
                samples.append([np.outer(pieces.measures, rule).ravel(), *rows])
        weights, source, lower, upper, *values = np.hstack(samples)
        constraints = [own._replace(function=f) for own, f in zip(self.constraints, values, strict=True)]
        size = math.sqrt(source**2 @ weights) + max(abs(own.level) for own in constraints) or 1.0

        def negative_dual(scaled: Array) -> tuple[float, Array]:
            w = _unclipped(source, constraints, size * scaled)[0].clip(lower, upper)
            excess = np.array([own.density(w) @ weights - own.offset for own in constraints]) / size
            return -((w - source) ** 2 @ weights / (2 * size**2) + scaled @ excess), -excess

        signs = [(None if own.is_equality else 0, None) for own in constraints]
        options = {"ftol": EPS, "gtol": 1e-13}
        return size * minimize(negative_dual, np.zeros(len(signs)), jac=True, bounds=signs, options=options).x, size

    def _enclosed(
        self, z: Expression, multipliers: Array, size: float, images: Images, accuracy: float
    ) -> list[Operand]:
        """Newton's method, on integrals that are proved."""
        constraints, mesh, degree = self.constraints, images.mesh, 2 * images.space.degree
        is_equality, volume = np.array([own.is_equality for own in constraints]), mesh._running_measure[-1]
        tolerance, reach = Tolerance(max(accuracy, EPS) * size / math.sqrt(volume)), SEARCHED * size
        for steps_left in reversed(range(NEWTON_STEPS)):
            w = self._point(z, multipliers.tolist())
            excess, errors = np.transpose(
                [Resolution(c.density(w), mesh, degree, tolerance).integral() for c in constraints]
            )
            excess -= [own.offset for own in constraints]
            errors += 4 * EPS * size
            is_pushing = is_equality | (multipliers > 0)
            off = np.where(is_pushing, np.abs(excess) + errors, (excess + errors).clip(0))
            reach = min(reach, 1e3 * np.linalg.norm(off))
            active = np.flatnonzero(is_pushing | (excess + errors > -2 * math.sqrt(len(off)) * reach))
            if not off.any():
                return multipliers.tolist()
            gram, doubt = self._gram(z, multipliers, active, reach, images)
            # Half of it, for the change of the gradients of balls within the reach.
            if not (least := (np.linalg.eigvalsh(gram)[0] - doubt) / 2) > 0:
                break
            radius = float(np.linalg.norm(off) / least)
            if radius <= reach and (np.linalg.norm(off) <= 3 * np.linalg.norm(errors) or not steps_left):
                return [Inexact.number(own, radius, mesh) if i in active else 0.0 for i, own in enumerate(multipliers)]
            moving = np.flatnonzero((is_pushing | (excess > 0))[active])
            multipliers[active[moving]] += np.linalg.solve(gram[np.ix_(moving, moving)], excess[active[moving]])
            multipliers, reach = np.where(is_equality, multipliers, multipliers.clip(0)), SEARCHED * size
        raise NoGuaranteeError(DEGENERATE)

    def _gram(
        self, z: Expression, multipliers: Array, active: Array, reach: float, images: Images
    ) -> tuple[Array, float]:
        """The Gram matrix of the active constraints' gradients, and a bound on its error.

        It is taken over the points that stay unclipped while the multipliers move by `reach`.
        """
        v, curvature = _unclipped(z, self.constraints, multipliers.tolist())
        gradients = [self.constraints[i].gradient(v) for i in active]
        margin, is_free = 2 * reach / curvature * sum((call(np.absolute, own) for own in gradients), ZERO), ONE
        for side, bound in (1, self.lower), (-1, self.upper):
            if bound.number != -side * math.inf:
                is_free = is_free * apply(less, margin, side * (v - bound))
        found = np.zeros((2, len(active), len(active)))
        for i, j in zip(*np.triu_indices(len(active)), strict=True):
            entry = Resolution(is_free * gradients[i] * gradients[j], images.mesh, 3, Tolerance(0, 1e-2))
            found[:, i, j] = found[:, j, i] = entry.integral()
        return found[0] / curvature, float(np.linalg.norm(found[1])) / curvature
