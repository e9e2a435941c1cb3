"""Convex and linear maximisation. The ellipse and the square are sketched by Felzenszwalb and Lee; the data is ours."""

import itertools
import math

import numpy as np

from hilbertvi.catalogue.entry import Entry, l2_space, nodal_l2_space, of_size, without_mesh
from hilbertvi.discretizations.integral.volterra import Volterra
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.problems.maximization import ConvexMaximization
from hilbertvi.spaces.operators.linear import Identity, LinearOperator
from hilbertvi.spaces.sets.ball import Ball
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.sets.ellipsoid import Ellipsoid
from hilbertvi.spaces.sets.elliptope import Elliptope
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.symmetric_matrices import SymmetricMatrices
from hilbertvi.spaces.validation import Array, require_positive


def _linear(direction: Vector, C: ConvexSet) -> ConvexMaximization:
    return ConvexMaximization(direction.inner, lambda x: direction, C)


def _half_square(K: LinearOperator, C: ConvexSet) -> ConvexMaximization:
    return ConvexMaximization(lambda x: K(x).norm() ** 2 / 2, K.adjoint @ K, C)


def ellipse(n: int) -> ConvexMaximization:
    H = of_size(n, 2)
    return _half_square(Identity(H), Ellipsoid(H, [2, 1]))


def square(n: int, tilt: float = 0.05) -> ConvexMaximization:
    H = of_size(n, 2)
    return _linear(H.vector([require_positive("tilt", tilt), 1]), Box(H, -1, 1))


def volterra_norm(mesh: Mesh, degree: int = 1, space: str = "l2") -> ConvexMaximization:
    """The maximum is ‖K‖²/2 = 2/π²."""
    H = nodal_l2_space(mesh, degree, space)
    return _half_square(Volterra(H), Ball(H))


def ramps(t: Array) -> Array:
    return t - t.clip(1 / 3, 2 / 3)


def bang_bang(mesh: Mesh, degree: int = 0, space: str = "l2") -> ConvexMaximization:
    """The maximum is 1/9. On the middle third every value is as good, so the start stays there."""
    H = l2_space(mesh, degree, space)
    return _linear(H.interpolate(ramps) if degree == 0 else H.project(ramps), Box(H, -1, 1))


def convex_bang_bang(mesh: Mesh, degree: int = 0, space: str = "l2") -> ConvexMaximization:
    H = l2_space(mesh, degree, space)
    return _half_square(Volterra(H), Box(H, -1, 1))


def switch(t: Array) -> Array:
    return np.sign(0.35 - t)


def max_cut(n: int) -> ConvexMaximization:
    """The semidefinite relaxation for a cycle of n vertices."""
    H, step = SymmetricMatrices(n), np.roll(np.eye(n), 1, axis=0)
    return _linear(H.vector((2 * np.eye(n) - step - step.T) / 4), Elliptope(H))


def max_cut_solution(dim: int) -> Array:
    n = math.isqrt(2 * dim)
    return np.cos(2 * np.pi * (n // 2) / n * np.subtract(*np.triu_indices(n)))


def elliptope_vertex(n: int) -> ConvexMaximization:
    return _half_square(Identity(H := SymmetricMatrices(n)), Elliptope(H))


def _cuts(dim: int) -> Array:
    return np.array([np.outer(s, s)[np.triu_indices(3)] for s in itertools.product([1], [1, -1], [1, -1])])


ENTRIES = (
    without_mesh(
        "ellipse", "the farthest point of an ellipse", ellipse, lambda n: [[2, 0], [-2, 0]], (2,), start=(1, 0.75**0.5)
    ),
    without_mesh(
        "square", "a linear function that is nearly flat on an edge", square, lambda n: [1, 1], (2,), start=0.0
    ),
    Entry(
        "volterra-norm",
        "the norm of integration, as a maximum on the unit ball",
        volterra_norm,
        lambda: lambda t: 2**0.5 * np.cos(np.pi * t / 2),
        (8, 16, 32, 64),
        start=1.0,
    ),
    Entry(
        "bang-bang",
        "a linear function with many maximisers on a box",
        bang_bang,
        lambda: lambda t: np.where(ramps(t) == 0, t, np.sign(ramps(t))),
        (24, 96, 384, 1536),
        start=np.positive,
    ),
    Entry(
        "convex-bang-bang",
        "the largest state that a bounded control can reach",
        convex_bang_bang,
        lambda: 1.0,
        (20, 80, 320, 1280),
        start=switch,
    ),
    without_mesh(
        "max-cut", "the relaxed max-cut of a cycle, on the elliptope", max_cut, max_cut_solution, (5,), start=0.0
    ),
    without_mesh(
        "elliptope",
        "the farthest correlation matrix of order 3",
        elliptope_vertex,
        _cuts,
        (3,),
        start=(1, 0.3, -0.2, 1, 0.1, 1),
    ),
)
