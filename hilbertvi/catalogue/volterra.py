"""Optimal control of an integrator, with bounds on the state.

F(u) = ρu + K*(Ku − target) + γ(K − K*)u on {|Ku| ≤ bound}, with (Ku)(t) = ∫₀ᵗ u. The form is that of
R. Díaz Millán (arXiv:2606.17640), which gives no data; the numbers and the skew term are ours.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import brentq

from hilbertvi.catalogue.entry import Entry, l2_space
from hilbertvi.discretizations.function_spaces.l2 import L2
from hilbertvi.discretizations.integral.volterra import Volterra
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.spaces.operators.linear import Identity
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.sets.preimage import Preimage
from hilbertvi.spaces.sets.sublevel import Sublevel
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, require_finite, require_positive


def build(
    mesh: Mesh,
    degree: int = 0,
    space: str = "l2",
    rho: float = 0.05,
    gamma: float = 0.1,
    target: float = 1.0,
    bound: float = 0.6,
) -> VariationalInequality:
    H = l2_space(mesh, degree, space)
    K, square = Volterra(H), Volterra(H, codomain=H)
    tracking = K.adjoint @ (K - K.codomain.interpolate(require_finite("target", target)))
    F = (
        require_positive("rho", rho) * Identity(H)
        + tracking
        + require_finite("gamma", gamma) * (square - square.adjoint)
    )
    return VariationalInequality(F, Preimage(K, Box(K.codomain, -require_positive("bound", bound), bound)))


def build_sublevel(
    mesh: Mesh,
    degree: int = 0,
    space: str = "l2",
    rho: float = 0.05,
    gamma: float = 0.1,
    target: float = 1.0,
    bound: float = 0.6,
) -> VariationalInequality:
    """The set as the paper poses it: ‖Ku‖∞ − bound ≤ 0, with one subgradient at a time."""
    equivalent = build(mesh, degree, space, rho, gamma, target, bound)
    F = equivalent.operator
    K = Volterra(F.domain, codomain=L2(mesh, degree + 1, continuous=True))

    def peak(u: Vector) -> tuple[float, float]:
        y: Any = K(u)
        return max(((y(t), t) for t in (y.argmax(), (-y).argmax())), key=lambda pair: abs(pair[0]))

    def subgradient(u: Vector) -> Vector:
        value, t = peak(u)
        return math.copysign(1, value) * K.adjoint(K.codomain.dirac(t))

    C = Sublevel(F.domain, lambda u: abs(peak(u)[0]) - bound, subgradient, F.domain.zero())
    problem = VariationalInequality(F, C)
    if degree == 0:  # where bounds at the nodes hold everywhere
        problem.equivalent = equivalent
    return problem


def exact(
    rho: float = 0.05, gamma: float = 0.1, target: float = 1.0, bound: float = 0.6
) -> Callable[[Array], Array] | None:
    """The state y rises to the bound, stays there on [t₁, t₂], and leaves it.

    Off the bound it solves ρy″ + 2γy′ − y + target = 0. Returns None if the solution has another shape.
    """
    if not (rho > 0 and gamma >= 0 and 0 < bound < target):
        return None
    r1, r2 = ((-gamma + sign * math.sqrt(gamma**2 + rho)) / rho for sign in (1, -1))

    def state(s: float) -> float:
        return target + (bound - target) * (r1 * math.exp(r2 * s) - r2 * math.exp(r1 * s)) / (r1 - r2)

    def slope(s: Any) -> Any:
        return (bound - target) * r1 * r2 * (np.exp(r2 * s) - np.exp(r1 * s)) / (r1 - r2)

    def natural_end(s: float) -> float:
        return rho * slope(s) + gamma * state(s)

    before, after = min(1, -100 / r2), min(1, 100 / r1)  # short of overflow
    if state(-before) >= 0 or natural_end(after) >= 0:
        return None
    t1 = brentq(lambda t: state(-t), 0, before, xtol=1e-16)
    t2 = 1 - brentq(natural_end, 0, after, xtol=1e-16)
    return (lambda x: slope(x[0] - np.clip(x[0], t1, t2))) if t1 <= t2 else None


ENTRIES = (
    Entry("volterra", "optimal control of an integrator, with bounds on the state", build, exact),
    Entry(
        "volterra-sublevel", "volterra, with its bounds as one nonsmooth inequality", build_sublevel, exact, tol=1e-5
    ),
)
