"""The modulus of strong monotonicity: found from the structure of F, or checked if it is declared."""

from __future__ import annotations

import math
from typing import NamedTuple

from scipy.linalg import eigh_tridiagonal

from hilbertvi.discretizations.bounds.cell_norms import top_modes
from hilbertvi.discretizations.forms.transcript import NoGuaranteeError
from hilbertvi.discretizations.function_spaces.stated import weighted_sum
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.spaces.krylov import least_monotone_direction
from hilbertvi.spaces.operators.algebra import terms_of, unshifted, without_skew_pairs
from hilbertvi.spaces.operators.differences import value_if_defined
from hilbertvi.spaces.operators.linear import LinearOperator
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.space import Vector

UNKNOWN = "F is not known to be strongly monotone; if it is, declare its modulus with strong_monotonicity="
MOST_STEPS, MOST_NUMBERS = 300, 2**27  # of Lanczos's method, and in its basis
QUIET_STEPS = 4
NEGLIGIBLE = 0.003  # of the modulus
MARGIN = 3  # times the last couplings, which show how large the operator still is beyond the basis
PROBE_STEPS, PROBE_LENGTH = 20, 1e-3
SLACK = 1e-6  # by which a secant may miss a declared modulus, relative to F′


class Modulus(NamedTuple):
    value: float
    source: str
    is_sharp: bool = True  # whether a finer mesh could not raise it much

    @property
    def assumption(self) -> str:
        return f"F is strongly monotone with the modulus {self.value:.4g}, {self.source}"


def modulus_from_structure(F: Operator) -> Modulus:
    """For a sum of monotone terms and linear ones, on a discontinuous space."""
    known, linear, factors = 0.0, [], []
    for weight, A in without_skew_pairs(terms_of(unshifted(F)[0])):
        if A.monotone and weight >= 0:
            known += weight * (A.strong_monotonicity or 0)
        elif statement := getattr(A, "statement", None):  # with no derivatives, it multiplies by its reaction
            factors += [(weight * share, form.reaction) for share, form in statement]
        elif isinstance(A, LinearOperator):
            linear.append(weight * A)
        else:
            raise NoGuaranteeError(UNKNOWN)
    if factors:
        known += float(F.domain.interpolate(weighted_sum(factors)).raw.min()) * 0.99
    if not known > 0:
        raise NoGuaranteeError(UNKNOWN)
    if not linear:
        return Modulus(known, "which follows from its terms")
    try:
        rest = sum(linear[1:], linear[0])
        least, doubt = _least_eigenvalue(0.5 * (rest + rest.adjoint), NEGLIGIBLE * known)
    except ValueError:  # there is no adjoint
        raise NoGuaranteeError(UNKNOWN) from None
    if not (value := known + min(least, 0) - doubt) > 0:
        raise NoGuaranteeError(UNKNOWN)
    return Modulus(value, "which follows from its terms and the spectrum of their compact part", doubt < 0.05 * value)


def _least_eigenvalue(S: LinearOperator, negligible: float) -> tuple[float, float]:
    """Of a compact, symmetric operator, and by how much it may be lower. Lanczos meets the large ones first."""
    space, start = S.domain, S(S.domain.random(0))
    if start.norm() == 0:
        return 0.0, 0.0
    basis, diagonal, couplings, unresolved, q = space.new_stack(), [], [], 0.0, start / start.norm()
    for step in range(min(MOST_STEPS, space.dim, max(MOST_NUMBERS // space.dim, 2 * QUIET_STEPS))):
        basis.append(q)
        image = S(q)
        diagonal.append(image.inner(q))
        unresolved = max(unresolved, top_modes(image).norm())
        for _ in range(2):
            image = image - basis.combine(basis.inners(image))
        couplings.append(image.norm())
        if step >= QUIET_STEPS and max(couplings[-QUIET_STEPS:]) <= negligible:
            break
        # The space so far is invariant. A fresh start finds any eigenvalue that is repeated.
        if image.norm() <= 1e-10 * max(map(abs, diagonal)):
            image = space.random(step + 1)
            image = image - basis.combine(basis.inners(image))
        q = image / (image.norm() or 1.0)
    least = eigh_tridiagonal(diagonal, couplings[:-1], eigvals_only=True)[0]
    return float(least), MARGIN * (max(couplings[-QUIET_STEPS:]) + unresolved)


def require_secant(modulus: float, move: Vector, change: Vector, size: float) -> None:
    """`change` is that of F over the `move`, and `size` that of F's terms, whose rounding it holds."""
    square = move.inner(move)
    if change.inner(move) < modulus * square - move.norm() * (SLACK * change.norm() + 1e-10 * size):
        raise ValueError(
            f"the declared strong_monotonicity, {modulus:g}, is too large: between two feasible points, "
            f"⟨F(x) − F(y), x − y⟩ is only {change.inner(move) / square:.4g}·‖x − y‖². Declare a modulus that "
            "holds in the norm of the space, or none, which gives an estimate in place of a bound."
        )


def require_modulus(problem: VariationalInequality, x: Vector, modulus: float) -> None:
    """Searches the secants of F near x for one that contradicts the modulus."""
    space, F = problem.space, problem.operator
    if not problem.feasible_set.offers("project") or space.dim is None:
        return
    feasible = problem.feasible_set.project
    x = feasible(x)
    value, length = F(x), x.norm() or 1.0
    secant = lambda v: value_if_defined(F, x + PROBE_LENGTH * length * v) - value
    first = space.random(0)
    softest = least_monotone_direction(secant, first, min(PROBE_STEPS, space.dim)) or first / first.norm()
    for move in (-x, *(share * length * softest for share in (PROBE_LENGTH, -PROBE_LENGTH, 1, -1))):
        other = feasible(x + move)
        if (other - x).norm() > 1e-6 * length and math.isfinite((change := value_if_defined(F, other) - value).norm()):
            size = value.norm() + change.norm() * length / (other - x).norm()
            require_secant(modulus, other - x, change, size)
