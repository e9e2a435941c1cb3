"""Robinson's normal map, linearised at a point, with a solve that is close enough to estimate an error.

The inclusion 0 ∈ F(x) + B(x), with B a normal cone or a subdifferential, is the equation

    N(z) = τF(x) + z − x = 0,    x = backward(z).

A small N proves little, since an error along a singular vector shows as only σ times itself. So Newton's equation is
solved by the singular values of its Krylov space. One that can be told from zero counts in full. One that cannot
belongs to a direction in which the solutions are not isolated, unless F is known to have no such direction.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hilbertvi.spaces.arnoldi import Arnoldi, SingularTriplets
from hilbertvi.spaces.krylov import Map
from hilbertvi.spaces.linalg.realization import Realization
from hilbertvi.spaces.operators.differences import DifferenceQuotient, value_if_defined
from hilbertvi.spaces.operators.inverse import least_change_inverse
from hilbertvi.spaces.operators.linear import Identity, LinearOperator
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.cut_pool import Backward
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import clamped, present

# Singular values are relative to one, which τ makes the size of the Jacobian.
ZERO_SIGMA = 1e-14  # fifty times the machine precision
ROUGH_SOLVE = 1e-3  # enough to see that an error is too large
SLOW_KRYLOV = 40  # iterations, after which a factorisation is likely to be quicker


class Goal(NamedTuple):
    """What an estimate is needed for.

    Attributes
    ----------
    accuracy
        The distance that would pass.
    enough
        Beyond this distance a rough figure will do.
    rounding
        A distance up to which a residual with no Newton step is put down to rounding in the data.
    hidden_sigma
        The linear residual must be so small that this singular value cannot hide an error.
    increment
        For differences, relative to x.
    max_noise
        If the rounding in τF is above this, no verdict is possible.
    max_products
        If it is given, the estimate is only a figure for a message, and may apply F′ so many times.
    """

    accuracy: float
    enough: float
    rounding: float
    hidden_sigma: float = 1e-10
    increment: float = 1e-6
    max_noise: float = math.inf
    max_products: int | None = None


class Solved(NamedTuple):
    """The step that cancels a right side.

    `uncertainty` bounds what the solver left out, and `least_sigma` is the least singular value that it met. A part of
    the right side that no step removes is `ignored` if it is small enough to be rounding, and else `unreachable`.
    """

    move: Vector
    uncertainty: float = 0.0
    least_sigma: float = 0.0
    ignored: Vector | None = None
    unreachable: Vector | None = None


@dataclass(frozen=True, kw_only=True)
class NormalMap:
    """The equation for the operator F + extra, with τ = `step`, about points of the size `length`.

    Attributes
    ----------
    extra
        A term with an exact derivative, kept apart so that differences are taken of F alone.
    primal
        For an equation with multipliers, the projector onto x. It takes the place of τF′ in a preconditioner.
    measured
        The part of a vector whose length counts as error.
    normal
        z − x, for a caller who can compute it with less rounding.
    stays_inside
        Whether F must not be evaluated outside the set.
    least_sigma
        τ times a lower estimate of the eigenvalues of F′, if one is known.
    """

    F: Operator
    backward: Backward
    step: float
    length: float
    extra: Operator | None = None
    primal: LinearOperator | None = None
    measured: Callable[[Vector], Vector] = lambda v: v
    normal: Callable[[Vector, Vector], Vector] = lambda z, x: z - x
    stays_inside: bool = False
    affine: bool = False
    least_sigma: float = 0.0


class LinearizedMap:
    """`residual` is N(z), and `projector` the derivative of the backward step."""

    def __init__(self, equation: NormalMap, z: Vector, goal: Goal) -> None:
        self.equation, self.z, self._goal = equation, z, goal
        self.x, self.projector = equation.backward(z)
        self.value = value_if_defined(equation.F, self.x)
        total = self.value if equation.extra is None else self.value + equation.extra(self.x)
        self.residual = equation.step * total + equation.normal(z, self.x)

    @cached_property
    def jacobian(self) -> LinearOperator:
        F, primal = self.equation.F, self.equation.primal
        if F.derivative is not None:
            return self._jacobian_with(F.derivative(self.x))
        quotient = DifferenceQuotient(self._value_at, self.x, self.value, self.equation.length, self._goal.increment)
        return self._jacobian_with(quotient if primal is None else quotient @ primal)

    def effect(self, move: Vector) -> Vector:
        """The change of the measured part of x, for this change of z."""
        return self.equation.measured(self.projector(move))

    def noise(self) -> Iterator[Vector]:
        """Samples of the rounding in τF, as second differences over a few hundred units in the last place."""
        for increment in 1.1e-13, 1.7e-13, 2.3e-13, 3.1e-13, 4.3e-13, 5.9e-13:
            ahead, behind = (value_if_defined(self.equation.F, (1 + sign * increment) * self.x) for sign in (1, -1))
            sample = 0.5 * self.equation.step * ((ahead - self.value) + (behind - self.value))
            if 0 < sample.norm() < math.inf:
                yield sample

    def solve(self, rhs: Vector, closely: bool = True) -> Solved | None:
        """The step whose image under the Jacobian is −rhs. It is None if the Jacobian is not finite."""
        equation = self.equation
        if rhs.norm() == 0:
            return Solved(rhs, least_sigma=equation.least_sigma)
        found = self._by_any_means(rhs, closely)
        if found is None or not 0 < equation.least_sigma < self._goal.hidden_sigma:
            return found
        # Rounding can then hide the soft directions, so all that the step may have left is put down to them.
        left = max((rhs + self.jacobian(found.move)).norm(), ZERO_SIGMA * rhs.norm())
        return Solved(found.move, left / equation.least_sigma, found.least_sigma)

    def _by_any_means(self, rhs: Vector, closely: bool) -> Solved | None:
        primal = self.equation.primal
        if primal is None and (found := self._by_krylov(rhs, None, closely, may_factorize=True)):
            return found
        enough = self._goal.rounding + ROUGH_SOLVE * rhs.norm()
        inverse = least_change_inverse(self.jacobian, rhs, enough)
        is_exact = inverse is not None
        if not is_exact and primal is not None:
            inverse = least_change_inverse(self._jacobian_with(primal / self.equation.step), rhs, enough)
        return (
            self._by_krylov(rhs, None, closely) if inverse is None else self._refined(rhs, inverse, is_exact, closely)
        )

    def _refined(self, rhs: Vector, inverse: Map, is_exact: bool, closely: bool) -> Solved | None:
        """A factorisation loses digits, and passes over what it cannot reach, so its residual is looked at."""

        def of_x_alone(v: Vector) -> Vector:
            """Multipliers can be far more sensitive than x, and would swamp it in a Krylov method."""
            return present(self.equation.primal)(self.projector(inverse(v)))

        left, move, uncertainty = rhs, 0 * rhs, 0.0
        for attempt in range(3):
            if is_exact:
                change = -inverse(left)
                uncertainty = self.effect(change).norm()
            elif (found := self._by_krylov(left, of_x_alone, closely)) is None:
                return None
            else:
                change, uncertainty = found.move - inverse(left + self.jacobian(found.move)), found.uncertainty
            move = move + change
            left = rhs + self.jacobian(move)
            is_reached = left.norm() <= self._goal.rounding + ROUGH_SOLVE * rhs.norm()
            if self._goal.max_products or (is_reached and (attempt or not is_exact)):
                break
        if not is_reached:
            return Solved(move, uncertainty, unreachable=left)
        return Solved(move, uncertainty, rhs.norm() / (self.effect(move).norm() or rhs.norm()), ignored=left)

    def _by_krylov(self, rhs: Vector, inverse: Map | None, closely: bool, may_factorize: bool = False) -> Solved | None:
        """It is None if the Jacobian is not finite, or if it `may_factorize` and that would be quicker."""
        precondition, goal = inverse or (lambda v: v), self._goal
        # The right side is N and not −N, so that the first difference leads away from a kink at the solution.
        if (b := precondition(rhs)).norm() == 0:
            return Solved(b, least_sigma=1.0)
        # Below it, the errors of the derivative could be all that there is to a singular value.
        noise_floor = goal.increment / 10 if self.equation.F.derivative is None else 1e3 * ZERO_SIGMA
        krylov = Arnoldi(lambda v: precondition(self.jacobian(v)), b, goal.max_products)
        sigma = max(goal.hidden_sigma, 0.01 * self.equation.least_sigma) if closely else 1.0
        close = clamped(sigma * goal.accuracy, 1e-12 * b.norm(), ROUGH_SOLVE * b.norm())
        for target in ROUGH_SOLVE * b.norm(), close:
            if may_factorize and not goal.max_products:
                krylov.extend(target, noise_floor, SLOW_KRYLOV)
                is_hard = krylov.residual > target or (
                    krylov.residual >= 0 and krylov.triplets().sigma[-1] < noise_floor
                )
                if is_hard and self.jacobian.realization() is not None:
                    return None
            krylov.extend(target, noise_floor)
            if math.isnan(krylov.residual):
                return None
            found = self._from_triplets(b, krylov, precondition, noise_floor)
            if krylov.residual <= close or (found.unreachable is None and self.effect(found.move).norm() > goal.enough):
                break
        return found

    def _from_triplets(self, b: Vector, krylov: Arnoldi, precondition: Map, noise_floor: float) -> Solved:
        triplets = krylov.triplets()
        sigma = np.where(triplets.sigma > ZERO_SIGMA * max(1.0, triplets.sigma[0]), triplets.sigma, 0.0)
        below_noise = (sigma > 0) & (sigma < noise_floor)
        affects_step = np.abs(triplets.components) > 0.1 * self._goal.accuracy * sigma
        for count, i in enumerate(() if self._goal.max_products else np.flatnonzero(below_noise & affects_step)):
            sigma[i] = self._sigma_by_secants(krylov, triplets, int(i), precondition) if count < 10 else 0.0
        is_real = sigma != 0
        move = -krylov.vector(triplets.right[:, is_real] @ (triplets.components[is_real] / sigma[is_real]))
        least = float(np.abs(sigma[is_real]).min(initial=1.0))
        if is_real.all():
            return Solved(move, triplets.outside / least, least)
        left = b - krylov.vector(triplets.left[:, : len(is_real)] @ (triplets.components * is_real))
        return (
            Solved(move, 0.0, least, ignored=left)
            if left.norm() <= self._goal.rounding
            else Solved(move, unreachable=left)
        )

    def _sigma_by_secants(self, krylov: Arnoldi, triplets: SingularTriplets, i: int, precondition: Map) -> float:
        """Over a long way, rounding no longer hides a small singular value. It is zero if three secants disagree."""
        source, image = krylov.vector(triplets.right[:, i]), krylov.vector(triplets.left[:, i])
        found = []
        for fraction in 1e-2, 4e-3, 1.5e-3:
            found.append(precondition(self._jacobian_with(self._secant(fraction))(source)).inner(image))
            if not (abs(found[0]) > ZERO_SIGMA and abs(found[-1] / found[0] - 1) < 0.2):
                return 0.0
        return found[0]

    def _secant(self, fraction: float) -> LinearOperator:
        def apply(v: Vector) -> Vector:
            reach = fraction * self.equation.length / (self.equation.measured(v).norm() or 1.0)
            return (self._value_at(self.x + reach * v) - self._value_at(self.x - reach * v)) / (2 * reach)

        return LinearOperator(self.x.space, self.x.space, apply)

    def _value_at(self, x: Vector) -> Vector:
        equation = self.equation
        if not equation.stays_inside and math.isfinite((value := value_if_defined(equation.F, x)).norm()):
            return value
        return value_if_defined(equation.F, equation.backward(x)[0])

    def _jacobian_with(self, derivative: LinearOperator) -> LinearOperator:
        if self.equation.extra is not None:
            derivative = derivative + self.equation.extra.derivative_at(self.x)
        return _Jacobian(self.equation.step * derivative, self.projector)


class _Jacobian(LinearOperator):
    """I − D + AD, summed in that order so that a small A is not lost beside the identity."""

    def __init__(self, derivative: LinearOperator, projector: LinearOperator) -> None:
        self.domain = self.codomain = derivative.domain
        self._derivative, self._projector = derivative, projector

    def apply_unchecked(self, v: Vector) -> Vector:
        along = self._projector(v)
        return (v - along) + self._derivative(along) if along.norm() else v

    def realization(self) -> Realization | None:
        D = self._projector.realization()
        derivative = D and self._derivative.realization()
        if D is None or derivative is None:
            return None
        identity = present(Identity(self.domain).realization())
        if D.is_explicit:
            return (identity + D.scaled(-1.0)) + derivative @ D
        return identity + (derivative + identity.scaled(-1.0)) @ D
