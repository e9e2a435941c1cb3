"""Times, and data that may depend on them."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hilbertvi.discretizations.expressions.calling import required_arguments
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import EPS, Array, real_array


def require_times(times: ArrayLike) -> Array:
    found = real_array("times", times)
    if found.ndim != 1 or len(found) < 2 or not np.isfinite(found).all():
        raise ValueError("times must list two or more finite times, the start first, as np.linspace(0, 1, 101) does")
    if not (rises := np.diff(found) > 0).all():
        k = int(rises.argmin())
        raise ValueError(f"times must increase, but {found[k]:g} is followed by {found[k + 1]:g}, at position {k + 1}")
    found.flags.writeable = False
    return found


def steps_between(times: Array) -> Array:
    """Steps that differ only by the rounding of the times are made equal, so that they can share a matrix."""
    steps = np.diff(times)
    noise = np.minimum(8 * EPS * np.maximum(np.abs(times[:-1]), np.abs(times[1:])), 1e-6 * steps)
    order = np.argsort(steps)
    group = np.empty(len(steps), int)
    group[order] = np.cumsum(np.diff(steps[order], prepend=steps.min()) > noise[order])
    return (np.bincount(group, steps) / np.bincount(group))[group]


def require_time_within(times: Array, t: float) -> None:
    slack = 1e-12 * (times[-1] - times[0])
    if not times[0] - slack <= t <= times[-1] + slack:
        raise ValueError(f"the time {t:g} lies outside the interval from {times[0]:g} to {times[-1]:g}")


def depends_on_time(f: object) -> bool:
    """Whether f depends on time. A callable does unless it takes only one argument, which is then x."""
    if isinstance(f, Mapping | list | tuple):
        return any(map(depends_on_time, f.values() if isinstance(f, Mapping) else f))
    if isinstance(f, Vector) or not callable(f):
        return hasattr(getattr(f, "space", None), "times")
    return required_arguments(f) != 1


def at_time(f: Any, t: float) -> Any:
    """f at the time t, as a function of x alone."""
    if not depends_on_time(f):
        return f
    if isinstance(f, Mapping):
        return {region: at_time(part, t) for region, part in f.items()}
    if isinstance(f, list | tuple):
        return [at_time(part, t) for part in f]
    return f(t) if hasattr(f, "space") else functools.partial(f, float(t))
