"""Whether a user's function, given all its points at once, returns what it would for each of them.

``np.linalg.norm(x)`` does not: it runs over the points too, and the result may still have the right shape.
"""

from __future__ import annotations

import contextlib
import enum
from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from hilbertvi.spaces.validation import Array

PROBE_SIZE = 7  # no other axis is likely to have this length
FIRST_CHECKS = 24
POINTS_FOR_EACH_CHECK = 16384  # later on, which keeps their cost to a few per cent
POINTS_FOR_EACH_WARY_CHECK = 32
AGREEMENT = 1e-6  # what single precision allows
EXTREMA = {"max", "min", "amax", "amin", "maximum", "minimum", "nanmax", "nanmin", "ptp", "fmax", "fmin"}


class Mixing(enum.IntEnum):
    """What a function was seen to compute from several points together."""

    NOTHING = 0
    TRUTH = 1  # any() or all(), most often in a guard
    EXTREMUM = 2  # a guard or a shift, but perhaps a maximum norm
    SUM = 3  # a norm, sum or mean, which no function of one point can use


_SEEN: WeakKeyDictionary[Any, Mixing] = WeakKeyDictionary()


def acts_pointwise(f: Callable[..., Any], arguments: Sequence[Array], values: Array, whole: Callable[..., Any]) -> bool:
    """`values` came from ``whole(*arguments)``, which calls f. The points run along the last axis of them all."""
    count = values.shape[-1]
    if count < 2 or isinstance(f, np.ufunc | np.vectorize) or getattr(f, "takes_arrays", False):
        return True
    mixing, checks = _recalled(f), count // POINTS_FOR_EACH_CHECK
    if mixing is None:
        mixing, checks = _watched_mixing(f, arguments), max(checks, FIRST_CHECKS)
    elif mixing > Mixing.NOTHING:
        checks = max(checks, 2)
    if mixing == Mixing.EXTREMUM:
        checks = max(FIRST_CHECKS, count // POINTS_FOR_EACH_WARY_CHECK)
    if mixing < Mixing.SUM and checks and not _agrees(whole, arguments, values, checks):
        mixing = Mixing.SUM
    with contextlib.suppress(TypeError):  # not every callable can be a key
        _SEEN[_key(f)] = mixing
    return mixing < Mixing.SUM


def _key(f: Any) -> Any:
    """A lambda that is written inside a loop is a new object each time. Its code is not."""
    code = getattr(f, "__code__", None)
    defaults = getattr(f, "__defaults__", None) or getattr(f, "__kwdefaults__", None) or hasattr(f, "__self__")
    return f if code is None or defaults or f.__closure__ else code


def _recalled(f: Any) -> Mixing | None:
    try:
        return _SEEN.get(_key(f))
    except TypeError:
        return None


def _spread(count: int, size: int) -> Array:
    """By the golden ratio, so that the choice cannot fall in step with the points of a cell."""
    return np.arange(count) if size >= count else (np.arange(1, size + 1) * 0.6180339887498949 % 1 * count).astype(int)


def _agrees(whole: Callable[..., Any], arguments: Sequence[Array], values: Array, checks: int) -> bool:
    chosen = _spread(values.shape[-1], checks)
    expected = values[..., chosen]
    try:
        with np.errstate(all="ignore"):
            alone = np.stack(
                [np.reshape(whole(*(a[..., [i]] for a in arguments)), values.shape[:-1]) for i in chosen], -1
            )
    except Exception:  # it has no meaning for one point, as a table of values has none
        return True
    finite = np.isfinite(expected)
    size = np.abs(expected[finite]).max(initial=0)
    return bool(np.allclose(alone.astype(float), expected, AGREEMENT, 1e-12 * size, equal_nan=True))


def _watched_mixing(f: Callable[..., Any], arguments: Sequence[Array]) -> Mixing:
    """Sampling can miss a small disc. So f also gets a few points in arrays that report what is done with them."""
    chosen = np.resize(_spread(arguments[0].shape[-1], PROBE_SIZE), PROBE_SIZE)
    log = [Mixing.NOTHING]
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        f(*(_Watched.of(a[..., chosen], log) for a in arguments))
    return max(log)


class _Watched(np.ndarray):
    log: list[Mixing]

    @staticmethod
    def of(array: Array, log: list[Mixing]) -> _Watched:
        watched = array.view(_Watched)
        watched.log = log
        return watched

    def __array_finalize__(self, source: Any) -> None:
        self.log = getattr(source, "log", [])

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        options = {name: _plain(value) for name, value in options.items()}
        return self._noted(ufunc.__name__, getattr(ufunc, method)(*_plain(inputs), **options))

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        options = {name: _plain(value) for name, value in options.items()}
        return self._noted(function.__name__, function(*_plain(inputs), **options))

    def _noted(self, name: str, result: Any) -> Any:
        if PROBE_SIZE in self.shape and isinstance(result, np.ndarray | np.generic | bool | float):
            kind = np.asarray(result).dtype.kind
            points_gone = np.size(result) < PROBE_SIZE and np.ndim(result) <= self.ndim
            if points_gone and (np.ndim(result) == 0 or name in ("add", "norm", "sum", "mean")):
                self.log.append(Mixing.TRUTH if kind != "f" else Mixing.EXTREMUM if name in EXTREMA else Mixing.SUM)
        return _Watched.of(result, self.log) if isinstance(result, np.ndarray) and not np.ma.isMA(result) else result


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value] if isinstance(value, list) else tuple(_plain(part) for part in value)
    return value.view(np.ndarray) if isinstance(value, _Watched) else value
