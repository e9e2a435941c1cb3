"""A Hammerstein operator on the unit ball.

F(x) = x + q·(1 − ∫ s eˢ cos x(s) ds) with q = 2t eᵗ/(e√(e² − 1)) is Example 5.2 of Dong, Li, Kitkuan, Cho and
Kumam (J. Inequal. Appl. 2019:77). Its solution, zero, lies in every discrete space. Our manufactured
variant shifts F so that √2 sin πt solves it, on the sphere and with multiplier 1.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.integrate import quad

from hilbertvi.catalogue.entry import Entry, l2_space
from hilbertvi.discretizations.assembly.functions import pointwise
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.ball import Ball
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, require_choice

VARIANTS = ("manufactured", "published")
SPREAD = math.sqrt(math.e**2 - 1) / (2 * math.e)  # the Lipschitz constant of F − I


def weight(t: Array) -> Array:
    return t * np.exp(t)


def arch(t: Array) -> Array:
    return math.sqrt(2) * np.sin(np.pi * t)


def exact(variant: str = "manufactured") -> Callable[[Array], Array] | float:
    return arch if variant == "manufactured" else 0.0


def _loss(t: Array, x: Array) -> Array:
    """s eˢ(1 − cos x), which has the same integral as the paper's bracket and no cancellation near zero."""
    return 2 * weight(t) * np.sin(x / 2) ** 2


def build(mesh: Mesh, degree: int = 0, space: str = "l2", variant: str = "manufactured") -> VariationalInequality:
    require_choice("variant", variant, VARIANTS)
    H = l2_space(mesh, degree, space)
    q = 2 / (math.e * math.sqrt(math.e**2 - 1)) * H.project(weight)
    shift = H.zero()
    if variant == "manufactured":
        shift = 2 * H.project(arch) + quad(lambda t: _loss(t, arch(t)), 0, 1, epsabs=1e-13, epsrel=1e-13)[0] * q

    def F(x: Vector) -> Vector:
        return x + H.integrate(pointwise(_loss, lambda t: t, x)) * q - shift

    return VariationalInequality(Operator(H, F, lipschitz=1 + SPREAD, strong_monotonicity=1 - SPREAD), Ball(H))


ENTRIES = (Entry("unit-ball", "a nonlinear Hammerstein operator on the unit ball", build, exact, start=1.0),)
