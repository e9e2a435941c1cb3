"""Estimates of the error at a point whose multiplier comes from cuts."""

from __future__ import annotations

import math

from hilbertvi.certificates.base import Units
from hilbertvi.certificates.natural import Natural
from hilbertvi.problems.relaxation import Relaxation
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.cuts.polish import smooth_model
from hilbertvi.solvers.method import Iterate, Method
from hilbertvi.solvers.newton.correction import Aim, NormalMap
from hilbertvi.solvers.newton.lagrangian import Lagrangian
from hilbertvi.spaces.array_space import Euclidean
from hilbertvi.spaces.operators.blocks import Component, Inclusion
from hilbertvi.spaces.operators.differences import value_if_defined
from hilbertvi.spaces.operators.low_rank import LowRank
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.sets.splitting import Constraint, Forces
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import EPS

BEND_PROBE = 1e-3  # of the size of x: how far along the set its curvature is measured
MODULUS_PROBE = 0.5


def error_from_cuts(
    relaxation: Relaxation, method: Method, iterate: Iterate, units: Units, aim: Aim, extra: Operator | None
) -> float:
    """Each of the two models of the set errs on the safe side where it does not apply."""
    if iterate.multipliers.averaged:
        return error_of_average(relaxation.problem, iterate, units)
    if not relaxation.members:
        return Natural(relaxation.relaxed, method).error(iterate, units, aim, extra)
    smooth = _on_smooth_constraints(relaxation, iterate, units, aim, extra)
    if smooth <= aim.accuracy:
        return smooth
    return min(smooth, _on_one_cut(relaxation, method, iterate, units, aim, extra))


def _on_smooth_constraints(
    relaxation: Relaxation, iterate: Iterate, units: Units, aim: Aim, extra: Operator | None
) -> float:
    """Newton's correction for the optimality conditions, which sees the curvature of the constraints."""
    if iterate.multipliers.shares is None or (model := smooth_model(relaxation, iterate, 1 / units.step)) is None:
        return math.inf
    system, value = model.system, model.system.operator(model.start)
    if not system.natural_map(model.start, value, units.step).norm() <= max(aim.enough, BEND_PROBE * units.length):
        return math.inf  # as at a kink, where no single gradient balances F
    into, out = Inclusion(system.space, 0), Component(system.space, 0)
    equation = NormalMap(
        F=system.operator,
        backward=lambda z: system.linearized_prox(z, units.step),
        step=units.step,
        length=units.length,
        extra=extra and into @ extra @ out,
        measured=out,
    )
    return equation.correction(model.start, value, aim).distance


def _on_one_cut(
    relaxation: Relaxation, method: Method, iterate: Iterate, units: Units, aim: Aim, extra: Operator | None
) -> float:
    """Newton's correction on the combined cut, moved to x. Slack and violation add their square roots."""
    x, support = iterate.x, iterate.multipliers
    pull, depth = support.from_cuts.norm(), _depth(relaxation, x)
    if pull == 0:
        return Natural(relaxation.relaxed, method).error(iterate, units, aim, extra) + depth
    line, unit = Euclidean(1), support.from_cuts / pull
    cut = Constraint(LowRank(line.vector([1]), unit), Box(line, upper=unit.inner(x)))
    near = Iterate(x, iterate.value, Forces([line.vector([pull])]))
    along = Lagrangian(relaxation.relaxed, [cut], near, units.step, units.length).correction(aim, extra).distance
    if along == math.inf:
        along = _held_by_curvature(relaxation, iterate, unit, units)
    slack = abs(support.slack(relaxation.problem, x)) + pull * depth - 8 * EPS * pull * x.norm()
    return along + depth + math.sqrt(units.step * max(slack, 0))


def _held_by_curvature(relaxation: Relaxation, iterate: Iterate, unit: Vector, units: Units) -> float:
    """Where F is constant along the cut, only the set's bending away from it fixes the solution."""
    left = iterate.value + iterate.multipliers.normal
    left = left - left.inner(unit) * unit
    reach = BEND_PROBE * units.length
    probe = relaxation.simple.project(iterate.x - reach / (left.norm() or 1.0) * left)
    bend = 2 * _depth(relaxation, probe) / reach**2
    return left.norm() / (iterate.multipliers.from_cuts.norm() * bend) if bend > 0 else math.inf


def _depth(relaxation: Relaxation, x: Vector) -> float:
    return max((cut.depth(x) for cut in relaxation.cuts(x)), default=0.0)


def error_of_average(problem: VariationalInequality, iterate: Iterate, units: Units) -> float:
    """For an F with jumps: r/μ + √(ε/μ), for a mean value r in its ε-enlargement."""
    x, support = iterate.x, iterate.multipliers
    modulus = modulus_by_secants(problem, x, iterate.value, units)
    slack = max(support.slack(problem, x), 0)
    return (iterate.value + support.normal).norm() / modulus + math.sqrt(slack / modulus) if modulus else math.inf


def modulus_by_secants(problem: VariationalInequality, x: Vector, value: Vector, units: Units) -> float:
    """That of strong monotonicity as declared, or else the least of a few long secants through x."""
    F = problem.operator
    if F.strong_monotonicity:
        return F.strong_monotonicity
    slopes = [1 / units.step]
    for direction in (value, x):
        if direction.norm():
            move = MODULUS_PROBE * units.length / direction.norm() * direction
            change = value_if_defined(F, x + move) - value_if_defined(F, x - move)
            slopes.append(change.inner(move) / (2 * move.inner(move)))
    return min((slope for slope in slopes if slope > 0), default=0.0)
