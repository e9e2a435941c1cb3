"""Newton's method on the optimality conditions, with the constraints near a point taken to be smooth."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hilbertvi.problems.relaxation import Relaxation, Support
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Iterate, NotFiniteError
from hilbertvi.solvers.normal_map import NormalMapNewton
from hilbertvi.spaces.array_space import Euclidean
from hilbertvi.spaces.convex_function import OnFirstFactor
from hilbertvi.spaces.product import ProductSpace
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.sets.cut import add_shares, shares_under
from hilbertvi.spaces.sets.product_set import ProductSet
from hilbertvi.spaces.validation import EPS

MOST_STEPS = 30
IDLE_STEPS = 5


def polished(relaxation: Relaxation, near: Iterate, stretch: float) -> Iterate | None:
    """A far better point than `near`, whose multipliers are a `Support`, or None.

    With pieces cᵢ, the map (x, μ) ↦ (F(x) + Σμᵢ∇cᵢ(x), −c(x)) on μ ≥ 0 is monotone. Each cᵢ is
    scaled so that its gradient is as long as `stretch`, the size of F′.
    """
    problem, x = relaxation.problem, near.x
    found = {i: C._pieces(x, shares_under(i, near.multipliers.shares)) for i, C in relaxation.members.items()}
    pieces = [(i, guess, piece) for i, own in found.items() for guess, piece in own or ()]
    if not pieces or None in found.values():
        return None
    scales = np.array([stretch / (piece(x)[1].normal.norm() or 1.0) for _, _, piece in pieces])
    weights = Euclidean(len(pieces))
    units = [weights.vector(row) for row in np.eye(len(pieces))]
    both = ProductSpace(problem.space, weights)

    def parts(z: Any) -> tuple[Any, Any, Any, Any]:
        y, mu = z
        values, cuts = zip(*(piece(y) for _, _, piece in pieces), strict=True)
        return y, scales * weights._inners(units, mu), np.array(values), cuts

    def conditions(z: Any) -> Any:
        y, forces, values, cuts = parts(z)
        return both.vector([y.space._combine(forces, [c.normal for c in cuts], problem.operator(y)), -scales * values])

    C = ProductSet(relaxation.simple, Box(weights, lower=0))
    system = VariationalInequality(conditions, C, nonsmooth=problem.nonsmooth and OnFirstFactor(problem.nonsmooth))
    start = both.vector([x, np.array([guess for _, guess, _ in pieces]) / scales])
    first, least, idle, work = (near.value + near.multipliers.normal).norm(), math.inf, 0, 0
    try:
        newton = NormalMapNewton(system, start, 200)
        best = newton.point
        while work < MOST_STEPS and idle < IDLE_STEPS and least > 100 * EPS * stretch * best.x.norm():
            moved, merit, work = newton.step(), newton.point.imbalance().norm(), work + 1
            idle = 0 if merit < 0.5 * least else idle + 1
            best, least = (newton.point, merit) if merit < least else (best, least)
            if not moved:
                break
    except NotFiniteError:
        return None
    relaxation.rounds += work
    if not least <= max(1e-3 * first, 1e-10 * stretch * best.x.norm()):
        return None
    (y, forces, values, cuts), (normal, _) = parts(best.x), best.normal  # type: ignore[misc]
    from_cuts = y.space._combine(forces, [cut.normal for cut in cuts])
    shares = add_shares((f, cut.under(i).shares) for f, cut, (i, _, _) in zip(forces, cuts, pieces, strict=True) if f)
    support = Support(from_cuts + normal, y, -float(forces @ values), from_cuts, shares)  # type: ignore[has-type]
    return Iterate(y, problem.operator(y), support, relaxation.take_rounds())
