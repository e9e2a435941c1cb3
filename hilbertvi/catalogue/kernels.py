"""Problems with memory and with weakly singular kernels, on (0, 1). The data of each are made to fit its solution."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import xlogy

from hilbertvi.catalogue.entry import Entry, l2_space
from hilbertvi.discretizations.integral.integral_operator import IntegralOperator
from hilbertvi.discretizations.integral.volterra import Volterra
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.spaces.operators.linear import Identity
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.sets.preimage import Preimage
from hilbertvi.spaces.validation import Array, require_between, require_positive

RAMP = 0.3, 0.7  # the control falls from 1 to 0 between these
ARRIVAL, DEPARTURE = 0.35, 0.8  # of the state at its bound
CENTRE, HALF_WIDTH = 0.47, 0.3  # of the contact


def _falling(t: Array) -> Array:
    return (RAMP[1] - t) / (RAMP[1] - RAMP[0])


def ramp(t: Array) -> Array:
    return np.clip(_falling(t), 0, 1)


def fading_memory(
    mesh: Mesh, degree: int = 0, space: str = "l2", rho: float = 0.05, rate: float = 3.0
) -> VariationalInequality:
    """Minimises ½‖y − target‖² + (ρ/2)‖u‖² − ⟨shift, u⟩ over 0 ≤ u ≤ 1, where y(t) = ∫₀ᵗ exp(−rate·(t − s))u(s)ds."""
    H = l2_space(mesh, degree, space)
    rho = require_positive("rho", rho)
    rate = require_positive("rate", rate)
    K = Volterra(H, kernel=lambda t, s: np.exp(-rate * (t - s)))

    def after(r: Array) -> Array:
        """The response to a ramp that began r ago."""
        return (np.expm1(-rate * r.clip(0)) + rate * r.clip(0)) / rate**2

    def target(t: Array) -> Array:
        state = -np.expm1(-rate * t) / rate - (after(t - RAMP[0]) - after(t - RAMP[1])) / (RAMP[1] - RAMP[0])
        return state + 0.1

    shift = lambda t: rho * _falling(t) + 0.1 * np.expm1(-rate * (1 - t)) / rate
    F = rho * Identity(H) + K.adjoint @ (K - H.project(target)) - H.project(shift)
    return VariationalInequality(F, Box(H, 0, 1))


def _power(r: Array, exponent: float, alpha: float) -> Array:
    """The image of r₊^exponent under Abel's operator."""
    factor = math.gamma(exponent + 1) * math.gamma(1 - alpha) / math.gamma(exponent + 2 - alpha)
    return factor * np.maximum(r, 0) ** (exponent + 1 - alpha)


def abel_control() -> Callable[[Array], Array]:
    return lambda t: t - 2 * np.maximum(t - ARRIVAL, 0)


def abel(mesh: Mesh, degree: int = 0, space: str = "l2", rho: float = 0.1, alpha: float = 0.5) -> VariationalInequality:
    """Minimises ½‖y − target‖² + (ρ/2)‖u − usual‖² under a ceiling on y(t) = ∫₀ᵗ (t − s)^(−α)u(s)ds."""
    H, rho = l2_space(mesh, degree, space), require_positive("rho", rho)
    K = Volterra(H, singularity=require_between("alpha", alpha, 0, 1))
    state = lambda t: _power(t, 1, alpha) - 2 * _power(t - ARRIVAL, 1, alpha)
    outside = lambda t: np.clip(t, ARRIVAL, DEPARTURE) - t
    # The ceiling's force makes up the distance to the target, so the usual control is the solution.
    force = lambda t: np.maximum((t - ARRIVAL) * (DEPARTURE - t), 0)
    target = H.project(lambda t: state(t) + 4 * force(t))
    F = rho * (Identity(H) - H.project(abel_control())) + K.adjoint @ (K - target)
    return VariationalInequality(F, Preimage(K, Box(H, upper=H.project(lambda t: state(t) + outside(t) ** 2))))


def _parabola(t: Array) -> Array:
    return 1 - ((t - CENTRE) / HALF_WIDTH) ** 2


def pressure(t: Array) -> Array:
    return np.maximum(_parabola(t), 0)


def _sinking(t: Array) -> Array:
    """∫ −log|t − s|·pressure(s) ds."""
    x = (t - CENTRE) / HALF_WIDTH
    ends = xlogy((1 - x) ** 2 * (2 + x), np.abs(1 - x)) + xlogy((1 + x) ** 2 * (2 - x), np.abs(1 + x))
    return -HALF_WIDTH * (ends / 3 + 2 * x**2 / 3 - 16 / 9 + 4 / 3 * math.log(HALF_WIDTH))


def layered_contact(mesh: Mesh, degree: int = 0, space: str = "l2", rho: float = 0.1) -> VariationalInequality:
    """The pressure p ≥ 0 under a punch, where the surface sinks by ρp in a layer and by ∫ −log|t − s|·p below it."""
    H, rho = l2_space(mesh, degree, space), require_positive("rho", rho)
    half_plane = IntegralOperator(H, lambda t, s: -np.log(np.abs(t - s)))
    indentation = H.project(lambda t: rho * _parabola(t) + _sinking(t))
    return VariationalInequality(rho * Identity(H) + half_plane - indentation, Box(H, lower=0))


ENTRIES = (
    Entry("fading-memory", "control of an equation with fading memory", fading_memory, lambda: ramp),
    Entry("abel", "control of an Abel equation, with a bound on the state", abel, abel_control, (32, 64, 128, 256)),
    Entry("layered-contact", "contact of a half-plane under an elastic layer", layered_contact, lambda: pressure),
)
