"""Step lengths that adapt to F, for methods that are given no Lipschitz constant."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sized
from dataclasses import dataclass
from typing import Any, NamedTuple

from hilbertvi.problems.forward_backward import ForwardBackward
from hilbertvi.problems.relaxation import Relaxation, Support
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import NotFiniteError, ProjectionMethod
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import clamped, require_between, require_positive

Steps = float | tuple[float, ...] | Callable[[int], float] | None

NON_FINITE_TRIALS = 50
UNIT_FACTOR = 1e3  # a first guess of order one is corrected by powers of this, so that ordinary units leave it alone
MAX_UNIT_CHANGES = 10
FIRST_PROBE, FARTHEST_PROBE, MAX_PROBES = 1e-4, 1e20, 25
SEEN, LOCAL = 1e-12, 1e-2  # changes of F, relative to it: one that is clear of rounding, and one that is local


@dataclass(frozen=True, repr=False)
class SteppedMethod(ProjectionMethod):
    step: Steps = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "step", checked_steps(self.step))


def checked_steps(steps: Any) -> Steps:
    if isinstance(steps, Iterable) and not isinstance(steps, str) and getattr(steps, "shape", None) != ():
        if not isinstance(steps, Sized) or not len(steps):
            raise TypeError("a sequence of steps must be a list that is not empty, or a callable of k = 0, 1, …")
        return tuple(require_positive("each step", step) for step in steps)
    if steps is not None:
        step_in(steps, 0)
    return steps


def step_in(steps: Steps, k: int) -> float:
    """Step k = 0, 1, …. A list repeats its last one."""
    if callable(steps):
        try:
            return require_positive(f"step({k})", steps(k))
        except ZeroDivisionError:
            raise ValueError(f"step({k}) divides by zero. Steps are counted from k = 0; write k + 1.") from None
    return steps[min(k, len(steps) - 1)] if isinstance(steps, tuple) else require_positive("step", steps)


def _varies(steps: Steps) -> bool:
    return callable(steps) or isinstance(steps, tuple)


class DecayingSteps:
    step: float
    decay: float

    def __post_init__(self) -> None:
        require_positive("step", self.step)
        require_between("decay", self.decay, 0, 1, "[]")

    def step_at(self, k: int) -> float:
        return self.step * (k + 1) ** -self.decay


def term_in(name: str, sequence: Any, k: int, low: float, high: float, ends: str = "()") -> float:
    """Term k of a sequence that is given as a callable or as one number."""
    if callable(sequence):
        return require_between(f"{name}({k})", sequence(k), low, high, ends)
    return require_between(name, sequence, low, high, ends)


class Trial(NamedTuple):
    """y = P(x − step·F(x)), and F(y)."""

    y: Vector
    value: Vector
    step: float


def lipschitz_slope(move: Vector, change: Vector) -> float:
    return change.norm() / move.norm()


class ForwardStep:
    """Takes projected steps that satisfy step·slope < 1, where `slope` measures F between the two points.

    Each new length aims at step·slope = `aim`. It is a continuous function of what was measured, not
    a halving, so nearby meshes take nearly the same steps. A forward step is at most `reach` times as long
    as the points are, since cuts lose accuracy on a point from far away.
    """

    def __init__(
        self,
        problem: ForwardBackward,
        step: Steps,
        aim: float = 0.7,
        slope: Callable[[Vector, Vector], float] = lipschitz_slope,
        reach: float = math.inf,
    ) -> None:
        self._reach, self._length = reach, 0.0
        self._forward = getattr(problem, "forward_step", lambda x, step, value: problem.prox(x - step * value, step))
        self._problem, self._fixed, self._step = problem, step is not None, 1.0 if step is None else step_in(step, 0)
        self._sequence = map(functools.partial(step_in, step), itertools.count()) if _varies(step) else None
        self._aim, self._slope, self._non_finite, self._searching = aim, slope, 0, True
        self._unit_changes, self._last_factor = MAX_UNIT_CHANGES, 1.0

    def __call__(self, x: Vector, value: Vector) -> Trial:
        if self._fixed:
            if self._sequence is not None:
                self._step = next(self._sequence)
            y = self._forward(x, self._step, value)
            return Trial(y, self._problem.operator(y), self._step)
        if self._reach < math.inf:
            self._length = max(self._length / 2, x.norm())
            if self._length and (size := value.norm()):
                self._step = min(self._step, self._reach * self._length / size)
        for _ in range(100):
            step = self._step
            y = self._forward(x, step, value)
            trial = Trial(y, guarded(self._problem.operator, y), step)
            move = y - x
            product = step * self._slope(move, trial.value - value) if move.norm() else 0.0
            if self._unit_changes and self._change_units(x, value, move, product):
                continue
            if not math.isfinite(product):
                if not math.isfinite(trial.value.norm()):
                    self._non_finite += 1
                    if self._non_finite > NON_FINITE_TRIALS or move.norm() < 1e-12 * x.norm():
                        raise NotFiniteError
                product = math.inf
            # Until a step first comes near its limit, the units of F are unknown and growth is quick.
            self._searching &= product < self._aim / 2
            growth = 10.0 if self._searching else 2.0 if product < self._aim / 10 else 1.1
            self._step = min(step * min(growth, max(self._aim / (product or 1e-300), 0.1)), 1e100)
            if product <= 0.95:
                break
        return trial

    def _change_units(self, x: Vector, value: Vector, move: Vector, product: float) -> bool:
        """Whether the first step was off by orders of magnitude, and has been corrected."""
        reach, length = self._step * value.norm(), x.norm()
        # Where F is constant, the step is measured against x. At zero, it is measured against the set.
        weak = reach < length / UNIT_FACTOR if length else move.norm() > reach / 2
        too_short = product < 1 / UNIT_FACTOR and reach > 0 and (weak or (product > 0 and reach < 10 * length))
        factor = UNIT_FACTOR if too_short else 1.0 if product <= UNIT_FACTOR else 1 / UNIT_FACTOR
        if factor == 1 or factor * self._last_factor == 1:
            self._unit_changes = 0
            return False
        self._step, self._last_factor, self._unit_changes = factor * self._step, factor, self._unit_changes - 1
        return True


class RefinedProx:
    """A problem for `ForwardStep`, whose prox adds cuts until they are shallow against the move from `center`."""

    center: Vector

    def __init__(self, relaxation: Relaxation, rounds: int = 10, accuracy: float = 0.1) -> None:
        self._relaxation, self._rounds, self._accuracy = relaxation, rounds, accuracy
        self.operator: Callable[[Vector], Vector] = relaxation.operator

    def prox(self, z: Vector, step: float) -> Vector:
        relaxation = self._relaxation

        y = relaxation.prox(z, step)
        further = relaxation.further_rounds()
        for _ in range(self._rounds + further):
            if not (cuts := relaxation.cuts(y)):
                break
            depth = max(cut.depth(y) for cut in cuts)
            relaxation.tighten(cuts)
            y = relaxation.prox(z, step)
            # Where many faces meet, a shallow violation moves the projection by as much as its square root.
            move = (y - self.center).norm()
            effect = math.sqrt(max(depth, 0) * (z - y).norm()) if further else 0.0
            if depth <= self._accuracy * move and effect <= move:
                break
        self._projected = z, y
        return y

    def support(self, step: float) -> Support:
        return self._relaxation.support(*self._projected, step)


def local_lipschitz(problem: VariationalInequality, x: Vector, value: Vector) -> float:
    """‖F′‖ along −F(x), or a stand-in with the same units where F is constant."""
    F = problem.operator
    linear = isinstance(F, Operator) and (F.known_affine() or bool(F.strong_monotonicity))  # one probe then does
    if (size := value.norm()) == 0:
        return 1.0

    def probed(distance: float) -> tuple[float, float]:
        probe = problem.prox(x - distance / size * value, distance / size)
        return (guarded(problem.operator, probe) - value).norm(), (probe - x).norm()

    if (length := x.norm()) == 0:
        return _lipschitz_at_zero(probed, size, linear=linear)
    # A point that is zero but for rounding says nothing of the lengths, so go further until F is seen to change.
    for distance in (FIRST_PROBE * length, length, 1e6 * length, 1e12 * length):
        change, moved = probed(distance)
        if not change < math.inf:
            break
        if change > SEEN * size and moved:
            return change / moved
    return size / length


def _lipschitz_at_zero(probed: Callable[[float], tuple[float, float]], size: float, linear: bool) -> float:
    """With no length to go by, it searches for the distance over which F changes by a small fraction of itself."""
    distance, slope, room = FIRST_PROBE, 0.0, 0.0
    too_short, too_long = 0.0, math.inf
    for _ in range(MAX_PROBES):
        change, moved = probed(distance)
        fraction = change / size if change < math.inf else math.inf
        if SEEN < fraction < math.inf and moved:
            before, slope = slope, change / moved
            if abs(slope - before) <= 0.01 * before:
                return before
            if (linear and fraction <= 1) or 0.9 < fraction / LOCAL < 1.1:
                return slope
        if fraction < LOCAL and moved < distance / UNIT_FACTOR:  # the set ends first
            room = moved
            break
        too_short, too_long = (distance, too_long) if fraction < LOCAL else (too_short, distance)
        if too_short and too_long < math.inf:
            distance = math.sqrt(too_short * too_long)
        else:
            distance *= clamped(LOCAL / (fraction or SEEN), 1e-6, 1e4)
        if distance > FARTHEST_PROBE:
            break
        if distance < 1 / FARTHEST_PROBE:  # F is noisy, or jumps at zero
            return size
    return slope or size / (room or 1.0)


def in_round_units(size: float) -> float:
    """The nearest power of UNIT_FACTOR, which is one in ordinary units."""
    return UNIT_FACTOR ** round(math.log(size, UNIT_FACTOR)) if 0 < size < math.inf else 1.0


def guarded(F: Callable[[Vector], Vector], x: Vector) -> Vector:
    """F at a trial point, with Python's own overflow read as NaN."""
    try:
        return F(x)
    except (OverflowError, ZeroDivisionError):
        return math.nan * x


def jumps_between(T: Callable[[Vector], Vector], a: Vector, b: Vector, halvings: int = 24) -> bool:
    """Bisects towards the largest change of T, and sees whether it stays."""
    Ta, Tb = T(a), T(b)
    change, least = (Tb - Ta).norm(), 1e-6 * Ta.norm()
    for _ in range(halvings):
        Tm = T(middle := 0.5 * (a + b))
        a, Ta, b, Tb = (a, Ta, middle, Tm) if (Tm - Ta).norm() > (Tb - Tm).norm() else (middle, Tm, b, Tb)
    return max(1e-3 * change, least) < (Tb - Ta).norm() < math.inf


def jumps_near(problem: VariationalInequality, x: Vector) -> bool:
    value = problem.operator(x)
    step = 0.1 * (x.norm() or 1.0) / (value.norm() or 1.0)
    return problem.has_prox() and jumps_between(problem.operator, x, problem.prox(x - step * value, step))
