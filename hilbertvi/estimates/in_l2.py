"""A guaranteed bound in L².

For any z and step τ, let w be the undiscretised projection of z. Then n = (z − w)/τ is a normal at w, and strong
monotonicity gives μ‖w − u*‖² ≤ ‖F(w) + n‖·‖w − u*‖ + ε, where the slack ε is zero but for bounds on a state. With
z = u − τF(u), w is far closer to u* than u is, so ‖u − w‖ is nearly all of the bound.

F is evaluated by building the problem again in a space of a high degree, on a mesh that resolves the data. What that
space misses is judged by the highest degrees that it holds, and added. Its mesh is refined until this is small.
"""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hilbertvi.discretizations.bounds.cell_norms import cell_squares, top_modes
from hilbertvi.discretizations.bounds.data_mesh import SPARE_CELLS, DataMesh
from hilbertvi.discretizations.forms.transcript import NoGuaranteeError
from hilbertvi.discretizations.function_spaces.l2 import L2
from hilbertvi.discretizations.meshes.ancestry import summed_in_ancestor
from hilbertvi.discretizations.meshes.limits import MAX_DEGREE
from hilbertvi.estimates.estimate import QUADRATURE, ErrorEstimate, indicators_from
from hilbertvi.estimates.l2_sets import true_prox
from hilbertvi.estimates.modulus import Modulus, modulus_from_structure
from hilbertvi.estimates.stated import SAME_PROBLEM, Stated, solved_closely, stated
from hilbertvi.spaces.operators.differences import value_if_defined
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array

LEAST_EXTRA_DEGREES, MOST_EXTRA_DEGREES = 3, 5  # so that the top two lie above the degrees that hold the error
FEW_CELLS = 5000  # up to which a line can afford the most
SAFETY = 2  # what lies beyond the space is taken to be at most this many times its top degrees
ALIASING = 0.5  # of a projection's remainder: by how much quadrature may have moved its part in the space
SMALL_SHARE = 0.08  # of the distance. A term of the bound below it is not worth more work.
UNRESOLVED = 3  # times the distance: a margin so large shows that the space is not approaching the problem
MOST_ROUNDS = {1: 24, 2: 3, 3: 2}
MOST_STEPS, MEMORY = 60, 12
PROBE = 1e-4


class _Bound(NamedTuple):
    """The bound is the sum of the first four. `shares` and `defects` are squares, for each cell of the rich mesh."""

    distance: float  # from x to w
    imbalance: float  # from w to u*, by what the space shows
    margin: float  # for what it does not show, and for the slack
    rounding: float
    shares: Array
    defects: Array
    imbalances: Array

    @property
    def value(self) -> float:
        return self.distance + self.imbalance + self.margin + self.rounding

    def is_small(self, term: float) -> bool:
        return term <= SMALL_SHARE * self.distance + self.rounding


class L2Bounds:
    """For one `build`, on any mesh. It remembers the modulus."""

    def __init__(self, build: Callable[[Any], Any], declared: float | None) -> None:
        self._build, self._declared = build, declared
        self._modulus: Modulus | None = None

    def __call__(self, plain: Stated, x: Vector) -> ErrorEstimate:
        mesh, degree = plain.mesh, self._degree_for(plain)
        true_prox(plain)  # an unknown kind of set is refused before any work
        with plain.transcript.opened():  # F may hold data of its own
            plain.problem.operator(x)
        fine = DataMesh(mesh, list(plain.transcript.data.values()), degree, plain.problem.space.degree)
        most_cells, best = fine.mesh.num_cells + SPARE_CELLS + mesh.num_cells // 2, None
        closer = functools.cache(lambda: solved_closely(plain, x))
        for _ in range(MOST_ROUNDS[mesh.dim]):
            rich = self._rich(fine, degree)
            modulus = self._modulus_of(rich)
            found, is_solved = _Certifier(rich, x, modulus.value, fine.unseen_per_seen).best(closer)
            if best is None or found.value < best[0].value:
                best = found, fine.mesh, modulus
            defects = found.defects + is_solved * found.imbalances
            if found.is_small(found.margin + is_solved * found.imbalance) or not fine.refine_worst(defects, most_cells):
                break
        assert best is not None
        bound, rich_mesh, modulus = best
        if not bound.margin <= UNRESOLVED * (bound.distance + bound.imbalance + bound.rounding):
            raise NoGuaranteeError("F or the set is too rough for piecewise polynomials to show that they hold it")
        sampled = (
            f"F and the data have no feature that degree {degree} on {rich_mesh.num_cells} cells and dense sampling "
            f"both miss; {QUADRATURE:.0%} and {bound.margin + bound.rounding:.1e} are added for quadrature and rounding"
        )
        indicators = indicators_from(summed_in_ancestor(rich_mesh, mesh, bound.shares), bound.value)
        assumptions = modulus.assumption, SAME_PROBLEM, sampled
        return ErrorEstimate(bound.value, True, indicators, assumptions, floor=bound.rounding)

    @staticmethod
    def _degree_for(plain: Stated) -> int:
        own, affordable = plain.problem.space.degree, plain.mesh.dim == 1 and plain.mesh.num_cells <= FEW_CELLS
        if own + LEAST_EXTRA_DEGREES >= MAX_DEGREE:
            raise NoGuaranteeError(f"there is no space that is far richer than one of degree {own}")
        if plain.transcript.obstacles:
            raise NoGuaranteeError(plain.transcript.obstacles[0])
        return min(own + (MOST_EXTRA_DEGREES if affordable else LEAST_EXTRA_DEGREES), MAX_DEGREE - 1)

    def _rich(self, fine: DataMesh, degree: int) -> Stated:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # they would be about a space that the user never made
                rich = stated(self._build, fine.mesh, degree)
        except (ValueError, TypeError, LookupError, MemoryError) as error:
            raise NoGuaranteeError(f"build fails in a richer space ({str(error).partition('. ')[0]})") from None
        space = rich.problem.space
        if not isinstance(space, L2) or space.degree != degree or space.continuous:
            raise NoGuaranteeError("build does not make its space anew at each call")
        if rich.transcript.obstacles:
            raise NoGuaranteeError(rich.transcript.obstacles[0])
        return rich

    def _modulus_of(self, rich: Stated) -> Modulus:
        F = rich.problem.operator
        if self._declared:
            return Modulus(self._declared, "as declared")
        if F.strong_monotonicity:
            return Modulus(F.strong_monotonicity, "as its terms state")
        if self._modulus is None or not self._modulus.is_sharp:
            self._modulus = modulus_from_structure(F)
        return self._modulus


class _Certifier:
    """Bounds the error of x in one rich space."""

    def __init__(self, rich: Stated, x: Vector, modulus: float, unseen: Array) -> None:
        self._problem, self._prox, self._modulus, self._unseen = rich.problem, true_prox(rich), modulus, unseen
        space = rich.problem.space
        self._x = space.project(x)
        self._accuracy = space.integration.tolerance + rich.transcript.operator_accuracy
        self._length = self._x.norm() or 1.0

    def best(self, closer: Callable[[], Vector]) -> tuple[_Bound, bool]:
        """The least bound that was found, and whether more than one step went into it.

        `closer` gives the discrete solution, in case x is not that.
        """
        step = self._first_step()
        bound = self._at(self._x - step * self._F(self._x), step)
        if bound.is_small(bound.imbalance):
            return bound, False
        # On a coarse mesh, or where F′ varies from point to point, one step does not get close enough.
        base = self._x.space.project(closer())
        z = self._accelerated(base - step * self._F(base), step)
        return min(bound, self._at(z, step), key=lambda found: found.value), True

    def _accelerated(self, z: Vector, step: float) -> Vector:
        """Anderson's method for τF(w) + z − w = 0. It need not converge, since every z gives a bound."""
        points: list[Vector] = []
        residuals: list[Vector] = []
        best, least, idle = z, math.inf, 0
        for _ in range(MOST_STEPS):
            w = self._prox(z, step).point
            residual = step * value_if_defined(self._problem.operator, w) + z - w
            idle = 0 if residual.norm() < 0.9 * least else idle + 1
            best, least = (z, residual.norm()) if residual.norm() < least else (best, least)
            enough = 0.5 * SMALL_SHARE * (self._x - w).norm() * step * self._modulus
            if not enough < residual.norm() < math.inf or idle > MEMORY:
                break
            points, residuals = [*points[-MEMORY:], z], [*residuals[-MEMORY:], residual]
            z = _anderson_step(points, residuals)
        return best

    def _F(self, u: Vector) -> Vector:
        if not math.isfinite((value := value_if_defined(self._problem.operator, u)).norm()):
            raise NoGuaranteeError("F is not finite at a point that lies just outside the set")
        return value

    def _first_step(self) -> float:
        """The error is mostly of high frequency, so the step is the inverse of F′ on such functions."""
        probe = top_modes(self._x.space.random(0))
        probe = PROBE * self._length / probe.norm() * probe
        change = value_if_defined(self._problem.operator, self._x + probe) - self._F(self._x)
        slope = change.inner(probe) / probe.inner(probe)
        return 1 / (slope if slope > self._modulus else self._modulus)

    def _at(self, z: Vector, step: float) -> _Bound:
        mu, nearest = self._modulus, self._prox(z, step)
        w, ahead = nearest.point, self._F(nearest.point)
        size = ahead.norm() + w.norm() / step + self._size_of_terms(w, ahead)
        imbalance, rest = ahead + (z - w) / step, math.sqrt(nearest.remainders.sum())
        # F − I/τ is needed at the true w, and also in the degrees that the space lacks.
        unseen = SAFETY**2 * self._unseen * cell_squares(top_modes(ahead - w / step))
        gain = SAFETY * self._gain(w, ahead, step) if rest else 0.0
        r = imbalance.norm() + math.sqrt(unseen.sum()) + gain * rest
        to_solution = (r + math.sqrt(r**2 + 4 * mu * nearest.slacks.sum())) / (2 * mu)
        shares = cell_squares(self._x - w) + nearest.remainders * nearest.is_split
        spill = ALIASING if nearest.is_split else SAFETY
        defects = (unseen + gain**2 * nearest.remainders) / mu**2 + nearest.slacks / mu + spill**2 * nearest.remainders
        return _Bound(
            distance=(1 + QUADRATURE) * math.sqrt(shares.sum()),
            imbalance=imbalance.norm() / mu,
            margin=to_solution - imbalance.norm() / mu + spill * rest,
            rounding=self._accuracy * size / mu,
            shares=shares + defects,
            defects=defects,
            imbalances=cell_squares(imbalance) / mu**2,
        )

    def _size_of_terms(self, w: Vector, value: Vector) -> float:
        """The size of the terms that cancel in F(w)."""
        size = (value_if_defined(self._problem.operator, (1 + PROBE) * w) - value).norm() / PROBE
        return size if math.isfinite(size) else 0.0

    def _gain(self, w: Vector, value: Vector, step: float) -> float:
        """That of F − I/τ on a function that varies as fast as the remainder of w, and in the same cells."""
        probe = top_modes(w)
        if not probe.norm():
            return 1 / step
        probe = min(max(1.0, 1e-7 * self._length / probe.norm()), 1e7) * probe
        return (self._F(w - probe) - value + probe / step).norm() / probe.norm()


def _anderson_step(points: list[Vector], residuals: list[Vector]) -> Vector:
    """The step z − residual, from the combination of the points whose residual is least."""
    z, residual = points[-1], residuals[-1]
    if not (changes := [earlier - residual for earlier in residuals[:-1]]):
        return z - residual
    scales = np.array([1 / (change.norm() or 1.0) for change in changes])
    gram = scales * np.array([z.space.inner_products(changes, change) for change in changes]) * scales[:, None]
    weights = -scales * np.linalg.lstsq(gram, scales * z.space.inner_products(changes, residual), rcond=1e-12)[0]
    moves = [earlier - z - change for earlier, change in zip(points[:-1], changes, strict=True)]
    return z.space.linear_combination(weights, moves, z - residual)
