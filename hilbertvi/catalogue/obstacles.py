"""Obstacle, contact and friction problems in H¹."""

import functools
from collections.abc import Callable

import numpy as np

from hilbertvi.catalogue.entry import Entry
from hilbertvi.discretizations.function_spaces.h1 import H1
from hilbertvi.discretizations.meshes.grids import rectangle_mesh
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.operators.elliptic import EllipticOperator
from hilbertvi.problems.minimization import Minimization
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.spaces.sets.base import ConvexSet
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.terms.l1_norm import L1Norm
from hilbertvi.spaces.validation import Array, require_finite, require_nonnegative

# Beyond the contact the membrane is LOG_OFFSET − LOG_SLOPE·log r. It meets the dome with the same slope.
CONTACT_RADIUS, LOG_SLOPE, LOG_OFFSET = 0.697965148223374, 0.680259411891719, 0.471519893402112
INFLOW = 0.5667939300468  # the value of the convection problem at its left end


def _energy(V: H1, load: float, feasible_set: ConvexSet | H1, nonsmooth: L1Norm | None = None) -> Minimization:
    """∫½|∇u|² − load·u."""
    A, f = EllipticOperator(V), V.load(require_finite("load", load))
    return Minimization(lambda u: u.inner(A(u) / 2 - f), A - f, feasible_set, nonsmooth=nonsmooth)


def dome(x: Array) -> Array:
    r = np.hypot(x[0], x[1])
    return np.where(r <= 0.9, np.sqrt(1 - np.minimum(r, 0.9) ** 2), (1 - 0.9 * r) / 0.19**0.5)


def membrane(x: Array) -> Array:
    r = np.hypot(x[0], x[1])
    return np.where(r <= CONTACT_RADIUS, dome(x), LOG_OFFSET - LOG_SLOPE * np.log(np.maximum(r, CONTACT_RADIUS)))


def membrane_gradient(x: Array) -> Array:
    square = x[0] ** 2 + x[1] ** 2
    on_dome = -1 / np.sqrt(1 - np.minimum(square, CONTACT_RADIUS**2))
    return x * np.where(square <= CONTACT_RADIUS**2, on_dome, -LOG_SLOPE / np.maximum(square, CONTACT_RADIUS**2))


def hemisphere(mesh: Mesh, degree: int = 1) -> VariationalInequality:
    """E. Bueler's example in PETSc's SNES tutorials (ex9), on (−2, 2)²."""
    V = H1(mesh, degree)
    return VariationalInequality(EllipticOperator(V), Box(V, lower=dome, fixed={True: membrane}))


def torsion(mesh: Mesh, degree: int = 1, load: float = 5.0) -> Minimization:
    """From the COPS collection of Dolan, Moré and Munson."""
    V = H1(mesh, degree, dirichlet=True, mass=0)
    distance = V.interpolate(lambda x: np.minimum(x, 1 - x).min(axis=0))
    return _energy(V, load, Box(V, -distance, distance))


def tresca(mesh: Mesh, degree: int = 1, load: float = 4.0, friction: float = 1.0) -> Minimization:
    V = H1(mesh, degree, dirichlet="left", mass=0)
    return _energy(V, load, V, L1Norm(V, {"right": require_nonnegative("friction", friction)}))


def signorini(mesh: Mesh, degree: int = 1, load: float = 4.0, gap: float = 0.5) -> Minimization:
    V = H1(mesh, degree, dirichlet="left", mass=0)
    return _energy(V, load, Box(V, upper={"right": require_finite("gap", gap)}))


def _bar(load: float, end: float) -> Callable[[Array], Array]:
    return lambda t: load * t * (1 - t) / 2 + end * t


def convection(mesh: Mesh, degree: int = 1) -> VariationalInequality:
    """−0.1u″ + u′ + 1 ≥ 0 over u ≥ 0, with contact beyond ⅔."""
    V = H1(mesh, degree)
    F = EllipticOperator(V, diffusion=0.1, advection=1) + V.load(1)
    return VariationalInequality(F, Box(V, lower=0, fixed={"left": INFLOW, "right": 0}))


def convected(x: Array) -> Array:
    t = np.minimum(x - 2 / 3, 0)
    return 0.1 * np.expm1(10 * t) - t


SQUARES = (16, 32, 64, 128)  # cells along a side
ENTRIES = (
    Entry(
        "hemisphere",
        "a membrane over a hemisphere, in 2D",
        hemisphere,
        lambda: membrane,
        SQUARES,
        functools.partial(rectangle_mesh, bounds=((-2, 2), (-2, 2))),
        gradient=membrane_gradient,
    ),
    Entry("torsion", "elastic-plastic torsion, as an obstacle problem", torsion, None, SQUARES, rectangle_mesh),
    Entry(
        "tresca",
        "a bar with friction at its end",
        tresca,
        lambda load, friction: _bar(load, np.sign(load) * max(abs(load) / 2 - friction, 0)),
    ),
    Entry("signorini", "a bar that meets a wall", signorini, lambda load, gap: _bar(load, min(load / 2, gap))),
    Entry("convection", "an obstacle problem with a nonsymmetric operator", convection, lambda: convected, SQUARES),
)
