"""A nonsymmetric integral operator on a box, with a manufactured solution.

F(u) = ρu + ∫k(t, s)u(s)ds − f on 0 ≤ u ≤ 1, with k = exp(−10(t − s)²) + (t − s). With w = ½ + sin 2πt
and f = ρw + ∫k(t, s)u*(s)ds, the solution is u* = clip(w, 0, 1).
"""

import functools
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, legendre

from hilbertvi.catalogue.entry import Entry, l2_space
from hilbertvi.discretizations.integral.integral_operator import IntegralOperator
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.spaces.operators.linear import Identity
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.validation import Array, require_positive


def kernel(t: Array, s: Array) -> Array:
    difference = t - s
    return np.exp(-10 * difference**2) + difference


def wave(t: Array) -> Array:
    return 0.5 + np.sin(2 * np.pi * t)


def exact() -> Callable[[Array], Array]:
    return lambda t: np.clip(wave(t), 0, 1)


@functools.cache
def _image_of_solution() -> Chebyshev:
    """∫k(t, s)u*(s)ds, by Gauss rules between the kinks of u*. It is entire, so this series is exact to rounding."""
    kinks, (points, weights) = np.array([0, 1, 5, 7, 11, 12]) / 12, legendre.leggauss(24)
    half = np.diff(kinks)[:, None] / 2
    s, w = (kinks[:-1, None] + half * (points + 1)).ravel(), (half * weights).ravel()
    return Chebyshev.interpolate(lambda t: kernel(t[:, None], s) @ (w * exact()(s)), 30, domain=(0, 1))


def forcing(t: Array, rho: float = 0.05) -> Array:
    return rho * wave(t) + _image_of_solution()(t)


def build(mesh: Mesh, degree: int = 0, space: str = "l2", rho: float = 0.05) -> VariationalInequality:
    H = l2_space(mesh, degree, space)
    F = require_positive("rho", rho) * Identity(H) + IntegralOperator(H, kernel) - H.project(lambda t: forcing(t, rho))
    return VariationalInequality(F, Box(H, 0, 1))


ENTRIES = (Entry("integral-operator", "a nonsymmetric integral operator, with bounds on the solution", build, exact),)
