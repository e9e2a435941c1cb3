"""Newton's correction to a point that is nearly a solution. Its length estimates the error.

The inclusion 0 ∈ F(x) + B(x), with B a normal cone or a subdifferential, is written as Robinson's equation

    N(z) = τF(x) + z − x = 0,    x = backward(z).

A small N proves little, since an error along a mode with the gain σ shows as only σ times itself. So the
Newton equation is solved far more closely than a method would solve it, and mode by mode: a gain that can be
told from zero counts in full, and one that cannot belongs to a direction in which solutions are not isolated.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hilbertvi.spaces.arnoldi import Arnoldi, Modes
from hilbertvi.spaces.kernels.linear.realization import Realization
from hilbertvi.spaces.krylov import Map
from hilbertvi.spaces.operators.differences import DifferenceQuotient, value_if_defined
from hilbertvi.spaces.operators.inverse import least_change_inverse
from hilbertvi.spaces.operators.linear import Identity, LinearOperator
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.cut_pool import Backward
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import EPS, present

# Gains are relative to one, which τ makes the size of the Jacobian.
ZERO_GAIN = 1e-14
TRUSTED_GAIN = 1e-11  # below it, rounding in a derivative could be all there is to a gain
TRUSTED_GAIN_BY_DIFFERENCES = 1e-7
SENSITIVE_GAIN = 1e-7
NOISE_SHARES, NOISE_SAMPLES = (1.1e-13, 1.7e-13, 2.3e-13, 3.1e-13, 4.3e-13, 5.9e-13), 2
DATA_NOISE = 1e5  # how much more than one evaluation the making of the data may have rounded
SECANT_LENGTHS = (1e-2, 4e-3, 1.5e-3)  # of the size of x. A gain is real if secants of these lengths agree on it.
MOST_DOUBTFUL_MODES = 10
ROUGH_SOLVE = 1e-3
STEPS_BEFORE_FACTORIZING = 40
MOST_ROUNDS = 6  # of Newton's method, while the active constraints change
LOST = 0.3  # times the size of x: an N so large shows that the steps lead away
REFINEMENTS = 2
SETTLED = 1e-3  # of the accuracy: a change of the active constraints that moves the point less does not count


class Aim(NamedTuple):
    """What an estimate is needed for.

    Attributes
    ----------
    accuracy
        The distance that would pass.
    enough
        Beyond this distance a rough figure will do.
    rounding
        A distance up to which a residual with no Newton step is put down to rounding in the data.
    hidden_gain
        The linear residual must be so small that a mode with this gain cannot hide an error.
    increment
        For differences, relative to x.
    most_noise
        If the rounding in τF is above this, no verdict is possible.
    """

    accuracy: float
    enough: float
    rounding: float
    hidden_gain: float = 1e-10
    increment: float = 1e-6
    most_noise: float = math.inf


class Correction(NamedTuple):
    """`distance` is from the given point to `point`, or infinite if Newton's equation has no solution."""

    point: Vector
    distance: float
    settled: bool


class _State(NamedTuple):
    z: Vector
    x: Vector
    projector: LinearOperator
    value: Vector
    imbalance: Vector


class _Step(NamedTuple):
    """`uncertainty` bounds what the linear solver left out. `unreachable` is the part of N that no step removes.

    `ignored` is such a part that is small enough to be rounding, and `least_gain` the least that was met.
    """

    move: Vector
    uncertainty: float
    unreachable: Vector | None
    least_gain: float = 0.0
    ignored: Vector | None = None


@dataclass(frozen=True, kw_only=True)
class NormalMap:
    """The equation for the operator F + extra.

    Attributes
    ----------
    extra
        A term with an exact derivative, kept apart so that differences are taken of F alone.
    stand_in
        For an equation with multipliers, the projector onto x. It takes the place of τF′ in a preconditioner.
    measured
        The part of a vector whose length counts as error.
    normal
        z − x, for a caller who can compute it with less rounding.
    stays_inside
        Whether F must not be evaluated outside the set.
    least_gain
        τ times the modulus of strong monotonicity, if that is known.
    """

    F: Operator
    backward: Backward
    step: float
    length: float
    extra: Operator | None = None
    stand_in: LinearOperator | None = None
    measured: Callable[[Vector], Vector] = lambda v: v
    normal: Callable[[Vector, Vector], Vector] = lambda z, x: z - x
    stays_inside: bool = False
    affine: bool = False
    least_gain: float = 0.0

    def correction(self, x: Vector, value: Vector, aim: Aim, rounds: int = MOST_ROUNDS) -> Correction:
        """`value` is F(x), without the extra term."""
        z, farthest = x - self.step * (value if self.extra is None else value + self.extra(x)), 0.0
        ahead, distance = x, math.inf
        for k in range(rounds):
            state = self._at(z)
            if k and not state.imbalance.norm() < LOST * self.length:
                return Correction(ahead, max(distance, LOST * self.length), False)
            if not math.isfinite(state.imbalance.norm()) or (step := self._newton_step(state, aim)) is None:
                return Correction(x, math.inf, False)
            move = step.move
            if step.unreachable is not None:  # only a constraint that is about to bind can remove it
                move = move - 10 * max(aim.accuracy, move.norm()) / step.unreachable.norm() * step.unreachable
            z = z + move
            ahead = self.backward(z)[0]
            surprise = (ahead - state.x - state.projector(move)).norm()
            distance = self.measured(ahead - x).norm() + step.uncertainty
            farthest = max(farthest, distance)
            # A multiplier with the wrong sign can hold back a soft mode, however small it is. So that earns a round.
            expected = _rounding_of(z) + move.norm() * (1e-7 + 10 * min(move.norm() / self.length, 1e-7))
            settled = surprise <= (max(expected, SETTLED * aim.accuracy) if k else expected)
            if step.unreachable is not None:
                if settled:
                    break
            elif settled or (distance > aim.enough and surprise <= 0.1 * distance):
                return Correction(ahead, self._with_hidden_error(distance, state, step, aim), True)
        step = present(step)
        if step.unreachable is not None:
            return Correction(ahead, math.inf, False)
        return Correction(ahead, self._with_hidden_error(farthest, state, step, aim), False)

    def _at(self, z: Vector) -> _State:
        x, projector = self.backward(z)
        value = value_if_defined(self.F, x)
        total = value if self.extra is None else value + self.extra(x)
        return _State(z, x, projector, value, self.step * total + self.normal(z, x))

    def _with_hidden_error(self, distance: float, state: _State, step: _Step, aim: Aim) -> float:
        """A distance that could pass, raised by what the length of Newton's step does not show."""
        if not distance <= aim.enough < math.inf:
            return distance
        if step.ignored is not None and self.stand_in is None and not self._is_rounding(state, step.ignored):
            return math.inf
        if aim.most_noise < math.inf and any(noise.norm() > aim.most_noise for noise in self._noise(state)):
            return math.inf
        errors = [distance, 0.0 if self.affine else self._overshoot_needed(state, step.move, aim)]
        if step.least_gain < SENSITIVE_GAIN:  # rounding in F then matters, and N may have come out small by chance
            for noise in itertools.islice(self._noise(state), NOISE_SAMPLES):
                response = self._newton_step(state._replace(imbalance=noise), aim._replace(hidden_gain=1.0))
                if response is None or response.unreachable is not None:
                    return math.inf
                errors.append(self.measured(state.projector(response.move)).norm())
        return max(errors)

    def _noise(self, state: _State) -> Iterator[Vector]:
        """Samples of the rounding in τF, as second differences over a tiny distance."""
        for share in NOISE_SHARES:
            ahead, behind = (value_if_defined(self.F, (1 + sign * share) * state.x) for sign in (1, -1))
            if 0 < (noise := 0.5 * self.step * ((ahead - state.value) + (behind - state.value))).norm() < math.inf:
                yield noise

    def _is_rounding(self, state: _State, part: Vector) -> bool:
        """Whether F is noisy in the direction of this part. The noise of a far stiffer unknown is no excuse."""
        if (size := part.norm()) <= ROUGH_SOLVE * state.imbalance.norm():
            return True
        return any(DATA_NOISE * abs(noise.inner(part)) >= size**2 for noise in self._noise(state))

    def _overshoot_needed(self, state: _State, move: Vector, aim: Aim) -> float:
        """Zero if N turns round soon after the end of the step, and else how far one has to go until it does.

        Near a singularity of F, or a zero of high order, Newton's step is far shorter than the error.
        """
        if self.measured(state.projector(move)).norm() <= ZERO_GAIN * move.norm():
            return 0.0
        image = self._jacobian(state, self._derivative(state, aim))(move)
        if image.inner(state.imbalance) > -0.5 * state.imbalance.norm() ** 2:  # N is mostly rounding
            return 0.0
        factor = max(3.0, aim.accuracy / move.norm())
        for attempt in range(5):
            beyond = self._at(state.z + factor * 10**attempt * move)
            if beyond.imbalance.inner(image) >= 0:
                return self.measured(beyond.x - state.x).norm() if attempt else 0.0
        return math.inf

    def _value_nearby(self, x: Vector) -> Vector:
        if not self.stays_inside and math.isfinite((value := value_if_defined(self.F, x)).norm()):
            return value
        return value_if_defined(self.F, self.backward(x)[0])

    def _derivative(self, state: _State, aim: Aim) -> LinearOperator:
        if self.F.derivative is not None:
            return self.F.derivative(state.x)
        slope = DifferenceQuotient(self._value_nearby, state.x, state.value, self.length, aim.increment)
        return slope if self.stand_in is None else slope @ self.stand_in

    def _secant(self, x: Vector, share: float) -> LinearOperator:
        def apply(v: Vector) -> Vector:
            reach = share * self.length / (self.measured(v).norm() or 1.0)
            return (self._value_nearby(x + reach * v) - self._value_nearby(x - reach * v)) / (2 * reach)

        return LinearOperator(x.space, x.space, apply)

    def _jacobian(self, state: _State, derivative: LinearOperator) -> LinearOperator:
        slope = derivative if self.extra is None else derivative + self.extra.derivative_at(state.x)
        return _Jacobian(self.step * slope, state.projector)

    def _newton_step(self, state: _State, aim: Aim) -> _Step | None:
        N = state.imbalance
        if N.norm() == 0:
            return _Step(N, 0.0, None, self.least_gain)
        jacobian = self._jacobian(state, self._derivative(state, aim))
        if self.stand_in is None and (step := self._by_krylov(state, jacobian, None, aim, STEPS_BEFORE_FACTORIZING)):
            return step
        enough = aim.rounding + ROUGH_SOLVE * N.norm()
        inverse = least_change_inverse(jacobian, N, enough)
        exact = inverse is not None
        if not exact and self.stand_in is not None:
            inverse = least_change_inverse(self._jacobian(state, self.stand_in / self.step), N, enough)
        if inverse is None:
            return self._by_krylov(state, jacobian, None, aim)
        return self._refined(state, jacobian, inverse, exact, aim)

    def _refined(self, state: _State, jacobian: LinearOperator, inverse: Map, exact: bool, aim: Aim) -> _Step | None:
        """A factorisation loses digits, and passes over what it cannot reach, so its residual is looked at."""

        def of_x_alone(v: Vector) -> Vector:
            """Multipliers can be far more sensitive than x, and would swamp it in a Krylov method."""
            assert self.stand_in is not None
            return self.stand_in(state.projector(inverse(v)))

        N = left = state.imbalance
        move, uncertainty = 0 * N, 0.0
        for attempt in range(1 + REFINEMENTS):
            if exact:
                change = -inverse(left)
                uncertainty = self.measured(state.projector(change)).norm()
            elif (step := self._by_krylov(state._replace(imbalance=left), jacobian, of_x_alone, aim)) is None:
                return None
            else:
                change, uncertainty = step.move - inverse(left + jacobian(step.move)), step.uncertainty
            move = move + change
            left = N + jacobian(move)
            reached = left.norm() <= aim.rounding + ROUGH_SOLVE * N.norm()
            if reached and (attempt or not exact):
                break
        gain = N.norm() / (self.measured(state.projector(move)).norm() or N.norm())
        return _Step(move, uncertainty, None, gain, left) if reached else _Step(move, uncertainty, left)

    def _by_krylov(
        self, state: _State, jacobian: LinearOperator, inverse: Map | None, aim: Aim, trial_steps: int | None = None
    ) -> _Step | None:
        """None if the Jacobian is not finite, or if a factorisation is at hand and `trial_steps` did not do."""
        precondition = inverse or (lambda v: v)
        # The right side is N and not −N, so that the first difference leads away from a kink at the solution.
        if (b := precondition(state.imbalance)).norm() == 0:
            return _Step(b, 0.0, None, 1.0)
        trusted = TRUSTED_GAIN_BY_DIFFERENCES if self.F.derivative is None else TRUSTED_GAIN
        krylov = Arnoldi(lambda v: precondition(jacobian(v)), b)
        step, close = None, max(max(aim.hidden_gain, 0.01 * self.least_gain) * aim.accuracy, 1e-12 * b.norm())
        for goal in (ROUGH_SOLVE * b.norm(), close):
            goal = min(goal, ROUGH_SOLVE * b.norm())
            if trial_steps is not None:
                krylov.extend(goal, trusted, trial_steps)
                hard = krylov.residual > goal or (krylov.residual >= 0 and krylov.modes().gains[-1] < trusted)
                if hard and jacobian.realization() is not None:
                    return None
            krylov.extend(goal, trusted)
            if math.isnan(krylov.residual):
                return None
            step = self._from_modes(state, krylov, precondition, trusted, aim)
            if step.unreachable is None and self.measured(state.projector(step.move)).norm() > aim.enough:
                break
        return step

    def _from_modes(self, state: _State, krylov: Arnoldi, precondition: Map, trusted: float, aim: Aim) -> _Step:
        modes = krylov.modes()
        gains = np.where(modes.gains > ZERO_GAIN * max(1.0, modes.gains[0]), modes.gains, 0.0)
        doubtful = (gains > 0) & (gains < trusted) & (np.abs(modes.shares) > 0.1 * aim.accuracy * gains)
        for count, i in enumerate(np.flatnonzero(doubtful)):
            too_many = count >= MOST_DOUBTFUL_MODES
            gains[i] = 0.0 if too_many else self._gain_by_secants(state, krylov, modes, int(i), precondition)
        real = gains != 0
        move = -krylov.vector(modes.inputs[:, real] @ (modes.shares[real] / gains[real]))
        least = float(np.abs(gains[real]).min(initial=1.0))
        if real.all():
            return _Step(move, modes.outside / least, None, least)
        reached = krylov.vector(modes.outputs[:, : len(real)] @ (modes.shares * real))
        left = precondition(state.imbalance) - reached
        return _Step(move, 0.0, None, least, left) if left.norm() <= aim.rounding else _Step(move, 0.0, left)

    def _gain_by_secants(self, state: _State, krylov: Arnoldi, modes: Modes, i: int, precondition: Map) -> float:
        """Over a long way, rounding no longer hides a small gain. Zero if the secants disagree."""
        source, image = krylov.vector(modes.inputs[:, i]), krylov.vector(modes.outputs[:, i])
        found = []
        for share in SECANT_LENGTHS:
            found.append(precondition(self._jacobian(state, self._secant(state.x, share))(source)).inner(image))
            if not (abs(found[0]) > ZERO_GAIN and abs(found[-1] / found[0] - 1) < 0.2):
                return 0.0
        return found[0]


def _rounding_of(z: Vector) -> float:
    """In a projection. It grows with the length of the sums that some projections take."""
    return EPS * z.norm() * max(8.0, math.sqrt(z.space.dim or 0) / 4)


class _Jacobian(LinearOperator):
    """I − D + slope·D, summed in that order so that a small slope is not lost beside the identity."""

    def __init__(self, slope: LinearOperator, projector: LinearOperator) -> None:
        self.domain = self.codomain = slope.domain
        self._slope, self._projector = slope, projector

    def apply_unchecked(self, v: Vector) -> Vector:
        along = self._projector(v)
        return (v - along) + self._slope(along) if along.norm() else v

    def realization(self) -> Realization | None:
        D = self._projector.realization()
        slope = D and self._slope.realization()
        if D is None or slope is None:
            return None
        identity = present(Identity(self.domain).realization())
        if D.is_explicit:
            return (identity + D.scaled(-1.0)) + slope @ D
        return identity + (slope + identity.scaled(-1.0)) @ D
