"""What a user asks to see of a run, and their own reasons to end it."""

from __future__ import annotations

import numbers
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from hilbertvi.solvers.run import Run
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import describe, require_callable, require_integer, require_positive

BUILT_IN = ("residual", "evaluations", "projections", "seconds")


@dataclass
class Observer:
    """The arguments are those of `solve`. `trace` is None unless something is tracked."""

    callback: Callable[[int, Any], Any] | None = None
    track: Mapping[str, Callable[[Any], float]] | bool | None = None
    stop: Callable[[int, Any], Any] | None = None
    iterations: int | None = None
    max_seconds: float | None = None
    trace: dict[str, list[float]] | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        for name in ("callback", "stop"):
            if getattr(self, name) is not None:
                require_callable(name, getattr(self, name))
        if self.iterations is not None:
            require_integer("iterations", self.iterations, 0)
        if self.max_seconds is not None:
            require_positive("max_seconds", self.max_seconds)
        self._quantities = tracked_functions(self.track)
        for name, f in self._quantities.items():
            require_callable(f"track[{name!r}]", f)
        if self.track is not None and self.track is not False:
            self.trace = {name: [] for name in (*self._quantities, *BUILT_IN)}
        self.may_stop = not (self.stop is None and self.iterations is None and self.max_seconds is None)
        self._began = time.perf_counter()

    def record(self, run: Run, x: Vector) -> None:
        assert self.trace is not None
        for name, f in self._quantities.items():
            if not isinstance(value := f(x), numbers.Real):
                raise TypeError(f"track[{name!r}] must return a number, not {describe(value)}")
            self.trace[name].append(float(value))
        for name, own in zip(BUILT_IN, (run.history[-1], run.evaluations, run.projections, run.seconds), strict=True):
            self.trace[name].append(own)

    def reason_to_stop(self, k: int, x: Vector) -> str:
        if self.stop is not None and self.stop(k, x):
            return "the rule given as stop held"
        if self.iterations is not None and k >= self.iterations:
            return "that many were asked for"
        if self.max_seconds is not None and time.perf_counter() - self._began >= self.max_seconds:
            return f"{self.max_seconds:g} s had passed"
        return ""


def tracked_functions(track: Any) -> dict[str, Any]:
    if track is None or isinstance(track, bool):
        return {}
    if not isinstance(track, Mapping) or not all(isinstance(name, str) for name in track):
        raise TypeError(f'track must be True, or name functions of x as in {{"norm": f}}, not {describe(track)}')
    if taken := [name for name in track if name in (*BUILT_IN, "iterations")]:
        raise ValueError(f"every trace has {taken[0]!r} already; give your quantity another name")
    return dict(track)
