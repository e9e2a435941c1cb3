"""Inequalities over the fixed points of a map, and over the solutions of another inequality."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from hilbertvi.catalogue import which_solution
from hilbertvi.catalogue.entry import Entry, l2_space
from hilbertvi.discretizations.integral.volterra import Volterra
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.problems.solution_sets import FixedPoints, Solutions
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.spaces.operators.linear import Identity
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.sets.polyhedron import HalfSpace
from hilbertvi.spaces.validation import Array

END = 0.6  # of the support of the bilevel problem's solution
SLOPE = 4 / (math.expm1(2 * END) - 2 * END)  # which makes its integral one


def viscosity(mesh: Mesh, degree: int = 0, space: str = "l2") -> VariationalInequality:
    """The fixed points of two projections in turn are the u ≥ 0 with ∫u ≤ 1. The contraction f selects one."""
    H = l2_space(mesh, degree, space)
    positive, small = Box(H, lower=0), HalfSpace(H.project(1), 1)
    shift = H.project(lambda t: 2 * np.sin(2 * np.pi * t) + 1)
    f = 0.5 * Identity(H) + shift
    return VariationalInequality(Identity(H) - f, FixedPoints(H, lambda u: positive.project(small.project(u))))


def viscosity_solution() -> Callable[[Array], Array]:
    """The projection of 2·shift: its positive part, once it is lowered so far that the integral is one."""
    level = brentq(lambda c: 4 * (math.sqrt(1 - c * c) - c * math.acos(c)) / math.pi - 1, 0, 1, xtol=1e-15)
    return lambda t: 4 * np.maximum(np.sin(2 * np.pi * t) - level, 0)


def bilevel(mesh: Mesh, degree: int = 0, space: str = "l2") -> VariationalInequality:
    """Every probability density solves the lower level. An operator that is no gradient selects one."""
    lower = which_solution.build(mesh, degree, space)
    H = lower.space
    K = Volterra(H, codomain=H)
    F = Identity(H) + K - K.adjoint + H.project(lambda t: SLOPE * t)
    return VariationalInequality(F, Solutions(lower))


def bilevel_solution() -> Callable[[Array], Array]:
    """F(u) is constant where u is positive, so there u′ + 2u + SLOPE = 0."""
    return lambda t: SLOPE / 2 * np.maximum(np.expm1(2 * (END - t)), 0)


ENTRIES = (
    Entry("viscosity", "a contraction selects a fixed point of a nonexpansive map", viscosity, viscosity_solution),
    Entry("bilevel", "an inequality over the solutions of another", bilevel, bilevel_solution),
)
