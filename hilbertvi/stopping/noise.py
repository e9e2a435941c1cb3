"""How far F is from a smooth function, on the scale at which a run has come to rest."""

from __future__ import annotations

import math
from typing import NamedTuple

from hilbertvi.spaces.operators.differences import value_if_defined
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.space import Vector


class Noise(NamedTuple):
    """`size` is in the units of F. Noise that `is_random` changes from one call to the next."""

    size: float
    is_random: bool


def noise_at(F: Operator, x: Vector) -> Noise:
    """It takes four evaluations. See J. J. Moré and S. M. Wild, SIAM J. Sci. Comput. 33 (2011), 1292-1314."""
    value = value_if_defined(F, x)
    if (size := (value_if_defined(F, x) - value).norm() / math.sqrt(2)) > 0:
        return Noise(size, True)
    # This increment is clear of the rounding of single precision, and its square is far below that.
    ahead, behind = (value_if_defined(F, (1 + sign * 1.7e-6) * x) for sign in (1, -1))
    return Noise(((ahead - value) + (behind - value)).norm() / math.sqrt(6), False)
