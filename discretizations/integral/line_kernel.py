"""A kernel on a line, as a bounded part times a power of the distance."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial

from hilbertvi.discretizations.assembly.definitions import Kernel
from hilbertvi.discretizations.expressions.expression import Numbers
from hilbertvi.discretizations.expressions.program import Program
from hilbertvi.discretizations.integral.kernel_function import on_boxes
from hilbertvi.discretizations.integral.line_features import features_of
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.spaces.validation import Array

PLACES = np.array([0.0917, 0.2613, 0.4397, 0.6271, 0.8819])  # fractions of the domain at which the diagonal is probed
NEAR, NEARER, NEAREST = 2.0**-24, 2.0**-34, 2.0**-44  # of the largest coordinate
MIN_POWER = 1e-4  # a slower growth is that of a smooth function
ROUGH = 1e-11  # of a kernel's size: a residual of polynomials near the diagonal that shows more than rounding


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

    def __init__(self, definition: Kernel, mesh: Mesh) -> None:
        singularity, causal = definition.singularity, definition.causal
        self.ends = ends = np.array([mesh.points.min(), mesh.points.max()])
        self.definition, self.causal, self.is_opaque = definition, causal, "opaque" in definition.function.kinds
        self.features = features_of(definition.function, ends[0], ends[1], mesh._measures.max(), causal)
        self._program = Program([self.features.with_distance])
        self.length, self._reach = float(ends[1] - ends[0]), float(np.abs(ends).max())
        self.sides = (1,) if causal else (1, -1)
        self._places = ends[0] + self.length * PLACES
        self._found, self.doubt, self.is_rough = 0.0, 0.0, False
        if definition.function.number is None:
            self._probe_diagonal()
        self.power = singularity + self._found
        if self.power >= 1 - 1e-9:
            raise ValueError(
                f"the kernel grows like |t − s|^(−{self.power:.3g}) at the diagonal, so it cannot be integrated. "
                "The power must be below 1."
            )
        t, s = ends[0] + self.length * np.random.default_rng(0).random((2, 4000))
        t, s = (np.maximum(t, s), np.minimum(t, s)) if causal else (t, s)
        self.scale = float(np.abs(self(t, s, t - s)).mean())

    @property
    def is_smooth_on_each_side(self) -> bool:
        return not (self.power or self.is_rough)

    @cached_property
    def off_diagonal(self) -> Program:
        """The whole kernel, with its power, on the sides of the diagonal on which it acts."""
        return Program([replace(self.definition, causal=False).everywhere])

    def __call__(self, t: Array, s: Array, difference: Array) -> Array:
        """t − s is given apart, since on tiny cells it has lost its digits."""
        values, power = self._given(t, s, difference), self.definition.singularity
        return values * np.abs(difference) ** -power if power else values

    def bounded(self, t: Array, difference: Array) -> Array:
        """Without the power, at t and s = t − difference."""
        if self.is_opaque:  # it takes the difference itself, and rounding must not bring that to zero
            least = 2 * np.spacing(np.maximum(np.abs(t), 1e-100 * self.length))
            difference = t - (t - np.where(np.abs(difference) < least, np.sign(difference) * least, difference))
        values = self._given(t, t - difference, difference)
        return values * np.abs(difference) ** self._found if self._found else values

    def _given(self, t: Array, s: Array, difference: Array) -> Array:
        inputs: dict[str, tuple[Numbers, ...]] = {"coordinate": (t, s), "distance": (difference,)}
        t, s, values = np.broadcast_arrays(t, s, self._program(lambda x: inputs[x.kind][x.component])[0])
        if not math.isfinite(values.sum()):
            i = int(np.isfinite(values).argmin())
            raise ValueError(
                f"the kernel is NaN or infinite at t = {t.flat[i]:.6g}, s = {s.flat[i]:.6g}. It must be finite away "
                "from the diagonal; for a power of the distance write abs(t - s), or give singularity=."
            )
        return values

    def _probe_diagonal(self) -> None:
        t = self._places.repeat(len(self.sides))[:, None]
        side = np.tile(self.sides, len(PLACES))[:, None]
        distances = self._reach * np.array([NEAREST, NEARER, NEAR])[:, None] * [1, 2]
        s = t - side * np.minimum(distances.ravel(), 0.05 * self.length)
        values, gaps = (a.reshape(len(t), 3, 2) for a in (self._given(t, s, t - s), np.abs(t - s)))
        grows = np.abs(values[:, 0, 0]) > (1 + 1e-3) * np.abs(values[:, 2, 0]) + 1e-3 * np.abs(values[:, 2]).max()
        if grows.any() and not self._is_bounded():
            slopes = -np.diff(np.log(np.abs(values[grows]) + 1e-300), axis=2) / np.diff(np.log(gaps[grows]), axis=2)
            nearest, nearer = slopes[:, 0, 0].max(), slopes[:, 1, 0].max()
            if nearest > MIN_POWER:
                self._found, self.doubt = float(nearest), float(max(abs(nearest - nearer), np.ptp(slopes[:, 0, 0])))
        # A function that is smooth up to the diagonal is a low polynomial on a short way from it.
        steps = np.append(2.0 ** -np.arange(20, 3, -4), np.linspace(0.1, 1, 10))
        self.is_rough = not _is_polynomial(steps, self.bounded(t, side * 1e-4 * self.length * steps).T)

    def _is_bounded(self) -> bool:
        """Whether an enclosure proves the kernel bounded, as it does for a narrow peak on the diagonal."""
        low, high = self.ends[[[0], [0]]], self.ends[[[1], [1]]]
        return not self.is_opaque and bool(
            on_boxes(Program([self.definition.function]), low, high, high - low, 2).size < np.inf
        )

    def doubt_about_power(self) -> float:
        """The relative error that a wrong guess of the power may cause, over the distances that rounding hides."""
        hidden = (NEAREST * self._reach / self.length) ** (1 - self.power)
        return hidden * min(self.doubt / (1 - self.power), 1.0)


def _is_polynomial(steps: Array, samples: Array) -> bool:
    """Whether each column is one of a low degree, but for rounding."""
    fitted = polynomial.polyval(steps, polynomial.polyfit(steps, samples, 5)).T
    return bool(np.abs(samples - fitted).max() <= ROUGH * np.abs(samples).max())
