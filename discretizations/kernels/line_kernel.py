"""A kernel on a line, as a bounded part times a power of the distance."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from hilbertvi.discretizations.forms.calling import call_on_points
from hilbertvi.discretizations.forms.functions import is_number
from hilbertvi.spaces.validation import Array, require_callable, require_finite, require_nonnegative

PLACES = np.array([0.0917, 0.2613, 0.4397, 0.6271, 0.8819])  # shares of the domain at which the diagonal is probed
NEAR, NEARER, NEAREST = 2.0**-24, 2.0**-34, 2.0**-44  # of the largest coordinate
LEAST_POWER = 1e-4  # a slower growth is that of a smooth function
ROUGH = 1e-11  # of a kernel's size: a misfit of polynomials near the diagonal that shows more than rounding


class LineKernel:
    """kernel(t, s)·|t − s|^(−singularity), on both sides of the diagonal or, if `causal`, for s < t alone.

    Attributes
    ----------
    power
        The whole exponent: that declared, and any that the kernel itself turns out to have.
    doubt
        By how much the part of it that was not declared may be wrong.
    is_rough
        Whether the bounded part fails to be smooth up to the diagonal from either side, as a logarithm does.
    scale
        About the mean of its size.
    """

    def __init__(self, kernel: Callable[..., Any] | None, singularity: float, ends: Array, causal: bool) -> None:
        self._kernel, self._declared, self.causal = kernel, singularity, causal
        self.length, self._reach = float(ends[1] - ends[0]), float(np.abs(ends).max())
        self.sides = (1,) if causal else (1, -1)
        self._places = ends[0] + self.length * PLACES
        self._found, self.doubt, self.is_rough = 0.0, 0.0, False
        if kernel is not None:
            self._probe_diagonal()
        self.power = singularity + self._found
        if self.power >= 1 - 1e-9:
            raise ValueError(
                f"the kernel grows like |t − s|^(−{self.power:.3g}) at the diagonal, so it cannot be integrated. "
                "The power must be below 1."
            )
        t, s = ends[0] + self.length * np.random.default_rng(0).random((2, 4000))
        t, s = (np.maximum(t, s), np.minimum(t, s)) if causal else (t, s)
        self.scale = float(np.abs(self(t, s, np.abs(t - s))).mean())

    @property
    def is_smooth_on_each_side(self) -> bool:
        return not (self.power or self.is_rough)

    def is_smooth_across(self) -> bool:
        """Whether it shows no kink or jump at the diagonal, and so may have a low rank."""
        if not self.is_smooth_on_each_side:
            return False
        steps = np.linspace(-1, 1, 12)
        return _is_polynomial(steps, self._given(self._places, self._places + 1e-4 * self.length * steps[:, None]))

    def is_finite_on_diagonal(self) -> bool:
        with contextlib.suppress(ValueError, ArithmeticError):
            return not self.power and self._given(self._places, self._places).size > 0
        return False

    def __call__(self, t: Array, s: Array, distance: Array) -> Array:
        """The distance is given apart, since on tiny cells t − s has lost its digits."""
        values = self.bounded(t, s, np.sign(t - s)) if self._found else self._given(t, s)
        return values * distance**-self.power if self.power else values

    def bounded(self, t: Array, s: Array, side: Any) -> Array:
        """Without the power. `side` is the sign that t − s should have, which rounding may have taken from it."""
        if self._kernel is None:
            return np.ones(np.broadcast_shapes(t.shape, s.shape))
        least = 2 * np.spacing(np.maximum(np.abs(t), 1e-100 * self.length))
        s = np.where(side * (t - s) < least, t - np.where(side < 0, -least, least), s)
        values = self._given(t, s)
        return values * np.abs(t - s) ** self._found if self._found else values

    def _given(self, t: Array, s: Array) -> Array:
        t, s = np.broadcast_arrays(t, s)
        if self._kernel is None:
            return np.ones(t.shape)
        with np.errstate(all="ignore"):
            values = call_on_points(self._kernel, t.reshape(1, -1), s.reshape(1, -1))
        if not math.isfinite(values.sum()):
            i = int(np.isfinite(values).argmin())
            raise ValueError(
                f"the kernel is NaN or infinite at t = {t.flat[i]:.6g}, s = {s.flat[i]:.6g}. It must be finite away "
                "from the diagonal; for a power of the distance write abs(t - s), or give singularity=."
            )
        return values.reshape(t.shape)

    def _probe_diagonal(self) -> None:
        t = self._places.repeat(len(self.sides))[:, None]
        side = np.tile(self.sides, len(PLACES))[:, None]
        distances = self._reach * np.array([NEAREST, NEARER, NEAR])[:, None] * [1, 2]
        s = t - side * np.minimum(distances.ravel(), 0.05 * self.length)
        values, gaps = (a.reshape(len(t), 3, 2) for a in (self._given(t, s), np.abs(t - s)))
        grows = np.abs(values[:, 0, 0]) > (1 + 1e-3) * np.abs(values[:, 2, 0]) + 1e-3 * np.abs(values[:, 2]).max()
        if grows.any():
            slopes = -np.diff(np.log(np.abs(values[grows]) + 1e-300), axis=2) / np.diff(np.log(gaps[grows]), axis=2)
            nearest, nearer = slopes[:, 0, 0].max(), slopes[:, 1, 0].max()
            if nearest > LEAST_POWER:
                self._found, self.doubt = float(nearest), float(max(abs(nearest - nearer), np.ptp(slopes[:, 0, 0])))
        # A function that is smooth up to the diagonal is a low polynomial on a short way from it.
        steps = np.append(2.0 ** -np.arange(20, 3, -4), np.linspace(0.1, 1, 10))
        self.is_rough = not _is_polynomial(steps, self.bounded(t, t - side * 1e-4 * self.length * steps, side).T)

    def doubt_about_power(self) -> float:
        """The relative error that a wrong guess of the power may cause, over the distances that rounding hides."""
        hidden = (NEAREST * self._reach / self.length) ** (1 - self.power)
        return hidden * min(self.doubt / (1 - self.power), 1.0)


def _is_polynomial(steps: Array, samples: Array) -> bool:
    """Whether each column is one of a low degree, but for rounding."""
    fitted = polynomial.polyval(steps, polynomial.polyfit(steps, samples, 5)).T
    return bool(np.abs(samples - fitted).max() <= ROUGH * np.abs(samples).max())


def checked_kernel(kernel: Any, singularity: float) -> tuple[Callable[..., Any], float]:
    if is_number(kernel):
        value = require_finite("kernel", kernel)
        kernel = lambda t, s: np.full(np.shape(t)[-1:] or 1, value)
    require_callable("kernel", kernel)
    if not require_nonnegative("singularity", singularity) < 1:
        raise ValueError(f"|t − s|^(−{singularity:g}) cannot be integrated; the singularity must be below 1")
    return kernel, float(singularity)
