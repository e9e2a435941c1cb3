"""A user's function of (t, x, u) on arrays over time, with its derivatives in x and u."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hilbertvi.spaces.validation import Array, require_callable

AGREEMENT = 1e-5  # between the complex step and differences, for the first to be believed
CONSTANT = 1e-6  # the share by which the derivative of a linear function may vary
SMALL, ROUNDING = 1e-3, 1e-11  # a variable whose size may mislead, and the share of a value that is not trusted


class _OneComponent(np.ndarray):
    """The values of a scalar over time. ``x[0]`` is the same values, as it would be if there were more components."""

    def __getitem__(self, index: Any) -> Any:
        values = np.asarray(self)
        return values[None][index] if isinstance(index, int) else values[index]

    def __iter__(self) -> Any:
        return iter([np.asarray(self)])

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        if ufunc is np.matmul and operands[1] is self:
            return np.asarray(operands[0]) @ np.asarray(self)[None]
        if method == "reduce":  # a sum over the components, not over time
            return ufunc.reduce(np.asarray(self)[None], **options)
        if "out" in options:
            options["out"] = tuple(np.asarray(a) for a in options["out"])
        found = getattr(ufunc, method)(
            *(np.asarray(a) if isinstance(a, np.ndarray) else a for a in operands), **options
        )
        return found.view(_OneComponent) if getattr(found, "shape", None) == self.shape else found


class OverTime:
    """It takes x and u in shape (components, times), and gives `count` rows of values."""

    def __init__(self, name: str, f: Callable[..., Any], count: int) -> None:
        require_callable(name, f)
        self._name, self._f, self._count = name, f, count
        self._takes_complex, self._was_tried, self._was_doubted = True, False, False

    def __call__(self, t: Array, x: Array, u: Array) -> Array:
        arguments = (a[0].copy().view(_OneComponent) if len(a) == 1 else a.copy() for a in (x, u))
        try:
            with np.errstate(all="ignore"):
                found = self._f(t.copy(), *arguments)
        except (IndexError, TypeError, ValueError) as error:
            error.add_note(
                f"{self._name} receives arrays over time: t, x with {len(x)} components and u with {len(u)}. It must "
                "work on them with NumPy's functions, such as np.sin and np.where."
            )
            raise
        rows = list(found) if isinstance(found, list | tuple) or np.ndim(found) == 2 else [found]
        if len(rows) != self._count or any(np.shape(row) not in ((), t.shape, (1, len(t))) for row in rows):
            wanted = "one value" if self._count == 1 else f"{self._count} values, as many as the initial state has,"
            raise ValueError(
                f"{self._name} must return {wanted} for each time, but returned {len(rows)} of the shapes "
                f"{[np.shape(row) for row in rows[:4]]} for {len(t)} times"
            )
        return np.array([np.broadcast_to(np.asarray(row).ravel(), t.shape) for row in rows], np.result_type(x, u))

    def jacobian(self, t: Array, x: Array, u: Array, variables: Sequence[int] | None = None) -> Array:
        """In shape (rows, variables, times), for the components of x and then those of u, or for some of them."""
        z = np.vstack([x, u])
        f = lambda z: self(t, z[: len(x)], z[len(x) :])
        return np.stack([self._slope(f, z, i) for i in variables or range(len(z))], axis=1)

    def hessian(self, t: Array, x: Array, u: Array, weights: Array) -> Array:
        """That of the rows summed with these weights, in shape (variables, variables, times)."""
        if not self._was_tried:
            self.jacobian(t, x, u)
        z, f = np.vstack([x, u]), lambda z: self(t, z[: len(x)], z[len(x) :])
        found = np.empty((len(z), len(z), len(t)))
        with np.errstate(all="ignore"):
            for i in range(len(z)):
                slope = self._by_complex_step if self._takes_complex and not self._was_doubted else self._slope
                for j in range(i + 1):
                    rows = _central(functools.partial(slope, f, i=i), z, j, 1e-5 if self._takes_complex else 1e-4)
                    found[i, j] = found[j, i] = (weights * rows).sum(axis=0)
        return np.nan_to_num(found, posinf=0, neginf=0)

    def _slope(self, f: Callable[[Array], Array], z: Array, i: int) -> Array:
        """By a complex step, which is exact to rounding, wherever differences agree. Near abs they do not."""
        with np.errstate(all="ignore"):
            rough, exact = _central(f, z, i, 1e-5), self._by_complex_step(f, z, i)
            if exact is None:
                return (4 * _central(f, z, i, 1e-4) - _central(f, z, i, 2e-4)) / 3
            doubtful = np.abs(exact - rough) > AGREEMENT * np.abs(rough).max(axis=1, keepdims=True)
            if doubtful.any():  # the increment may be too long for the units, or the differences mere rounding
                finer, noise = _central(f, z, i, 1e-9), 1e-10 * np.abs(f(z)) / _size(z[i])
                doubtful &= np.abs(exact - finer) > 1e-3 * np.abs(finer)
                doubtful &= np.abs(exact - rough) > noise
            self._was_tried, self._was_doubted = True, self._was_doubted or bool(doubtful.any())
            return np.where(doubtful, rough, exact)

    def _by_complex_step(self, f: Callable[[Array], Array], z: Array, i: int) -> Array | None:
        if self._takes_complex:
            # A power of two, so that a constant slope comes out with the same bits everywhere.
            moved, step = z.astype(complex), 2.0 ** (np.frexp(_size(z[i]))[1] - 132)
            moved[i] += 1j * step
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("error", np.exceptions.ComplexWarning)
                    return f(moved).imag / step
            except (TypeError, ValueError, np.exceptions.ComplexWarning):
                self._takes_complex = False
        return None


def is_constant(samples: Array, sizes: Array) -> bool:
    """Of matrices in shape (probes, rows, columns, times). Each entry has its own size, as it has its own units."""
    return bool(np.isfinite(sizes).all() and (np.abs(samples - samples[0]).max(axis=(0, 3)) <= CONSTANT * sizes).all())


def _size(values: Array) -> float:
    return float(np.abs(values).max()) or 1.0


def _central(f: Callable[[Array], Any], z: Array, i: int, share: float) -> Array:
    """A variable may be small by its units, or by chance. In the second case rounding hides a share of its size."""
    size = _size(z[i])
    found, noise = _quotient(f, z, i, share * size)
    if size >= SMALL:
        return found
    wide, _ = _quotient(f, z, i, share)
    return np.where(np.abs(wide - found) <= noise, wide, found)


def _quotient(f: Callable[[Array], Array], z: Array, i: int, increment: float) -> tuple[Array, Array]:
    """The central difference, and a bound on its rounding."""
    move = np.zeros((len(z), 1))
    move[i] = increment
    ahead, behind = f(z + move), f(z - move)
    return (ahead - behind) / (2 * increment), ROUNDING * (np.abs(ahead) + np.abs(behind)) / increment
