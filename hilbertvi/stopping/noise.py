"""Measures the noise in F, as J. J. Moré and S. M. Wild do (SIAM J. Sci. Comput. 33 (2011), 1292-1314)."""

from __future__ import annotations

import math
from typing import NamedTuple

from hilbertvi.spaces.operators.differences import value_if_defined
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.space import Vector

INCREMENT = 4e-7  # of x. It is clear of the rounding of single precision, and its square is far below that.


class Noise(NamedTuple):
    """`size` is in the units of F, and `accuracy` is the relative one that it allows.

    Noise that `is_random` changes from one call to the next.
    """

    size: float
    accuracy: float
    is_random: bool

    def __str__(self) -> str:
        allows = f"That allows a relative accuracy of about {self.accuracy:.0e}."
        if self.is_random:
            cause = f"F is noisy: two calls at one point differ by about {self.size:.1e}."
            return f"{cause} {allows} Average the noise away with shrinking steps, or fix its seed."
        tol = 10.0 ** math.ceil(math.log10(10 * self.accuracy))
        cause = f"F has errors of about {self.size:.1e}, as from single precision or an inexact inner solver."
        return f"{cause} {allows} Ask for tol={tol:.0e}, or compute F more closely."


def noise_at(F: Operator, x: Vector, value: Vector, large_residual: float) -> Noise | None:
    """It takes two evaluations, and is None if F is as smooth as double precision allows. Otherwise it takes four."""
    near, far = (value_if_defined(F, (1 - k * INCREMENT) * x) for k in (1, 2))
    size = ((far - near) - (near - value)).norm() / math.sqrt(6)
    if not 1e-10 * large_residual < size < math.inf:
        return None
    # Noise inflates the slope of a short secant, so the size of F's terms is taken from a long one.
    terms = max(value.norm(), 10 * (value_if_defined(F, 0.9 * x) - value).norm(), size)
    is_random = (value_if_defined(F, x) - value).norm() > size / 100
    # Larger errors that repeat are jumps or sharp bends, and smaller ones are of no account.
    return Noise(size, size / terms, is_random) if 1e-9 < size / terms < (math.inf if is_random else 1e-4) else None
