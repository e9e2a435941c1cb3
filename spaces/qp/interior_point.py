"""A primal-dual interior-point method. The cones are eliminated, so each step factorises one matrix like F′."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hilbertvi.spaces.linalg.factorization import Factorization, SingularMatrixError, is_symmetric
from hilbertvi.spaces.linalg.hierarchy import submatrix
from hilbertvi.spaces.qp import cone_algebra as algebra
from hilbertvi.spaces.qp.cones import ConeProblem, Cones, Kind
from hilbertvi.spaces.validation import Array, Matrix, present

MAX_STEPS = 150  # a safeguard: the method usually takes some tens of steps
TO_BOUNDARY = 0.98  # the fraction-to-the-boundary rule, which keeps the iterates strictly inside the cones
MAX_CORRECTIONS = 2  # of a direction, each at the cost of a solve
HOPED_INCREASE, MIN_INCREASE, LONG_ENOUGH = 0.3, 0.02, 0.9  # in the length of a step, from one correction
MIN_GAP = 1e-28  # of the first gap
SHORTEST_STEP = 1e-6  # backtracking gives up at this step length
COMPLIANCE = 1e-9  # of that which the diagonal of F′ gives a cone
# For the bounds of a control problem, whose scales only estimate a diagonal of F′ that may be far larger.
ROW_COMPLIANCE = 1e-13
MIN_SOFTNESS = 2e-3  # the fraction of that compliance below which it is lowered no further
BLOCKING = 1e-3  # of the gap: a violation above this shortens the steps
NEARLY_FEASIBLE = 1e-8  # of the work that the multipliers do over the slacks
CENTRED = 0.1  # of the gap: the squared Newton decrement below which a point is near the central path
RIDGE = 1e-9  # of the diagonal, for the step that only sets the scales


class Pair(NamedTuple):
    """The slacks and the multipliers of a group, or changes of them."""

    s: Array
    z: Array


class _Step(NamedTuple):
    dx: Array
    changes: list[Pair]
    scaled: list[Pair]
    length: float  # that stays inside the cones


class _Group:
    """A group's part of Newton's system at one point.

    Each cone yields by `compliance` times the change of its multiplier. That bounds the stiffness which it adds,
    and does not move the limit, as in the proximal method of multipliers.
    """

    def __init__(self, cones: Cones, pair: Pair, x: Array, compliance: Array) -> None:
        self.cones, self.pair, self.scaling, self._compliance = cones, pair, algebra.Scaling(*pair), compliance
        self._full = self.scaling.inverse_square()
        self._seen = slice(0, 1) if cones.kind is Kind.ROWS else slice(1, None)  # the components that x moves
        self.infeasibility = -pair.s
        self.infeasibility[self._seen] += self._image(x)
        self.infeasibility[0] += pair.s[0] if cones.kind is Kind.LENGTHS else cones.sizes
        # Along the radius and across it, since the two differ by too much to be found from their sum.
        radial, across, ratio = self.scaling.principal_parts()
        along = across / ratio if cones.kind is Kind.LENGTHS else across * ratio
        onto = np.ones((1, 1, 1)) if cones.kind is Kind.ROWS else radial[:, None] * radial
        rest = np.eye(len(onto))[:, :, None] - onto
        self._damping = onto / (1 + compliance * along) + rest / (1 + compliance * across)
        self._blocks = onto / (1 / along + compliance) + rest / (1 / across + compliance)

    def _image(self, x: Array) -> Array:
        return -self.cones.image(x) if self.cones.kind is Kind.ROWS else self.cones.image(x)

    def multiplier(self, z: Array) -> Array:
        """The λ in F + Gᵀλ = 0."""
        return z[0] if self.cones.kind is Kind.ROWS else -z[1:].ravel()

    def stiffness(self) -> Matrix:
        middle = sp.block_array([[sp.diags_array(entry) for entry in row] for row in self._blocks], format="csr")
        return self.cones.matrix.T @ (middle @ self.cones.matrix)

    def response(self, dx: Array, aim: Array) -> Pair:
        """The changes that go with dx, if the scaled s and z are to change by `aim` together."""
        wanted, image = self.scaling.solve(aim), self._image(dx)
        at_rest = self._completed(self.infeasibility.copy(), wanted).z[self._seen]
        change = _times(self._damping, at_rest) - _times(self._blocks, image)
        ds = self.infeasibility.copy()
        ds[self._seen] += image + self._compliance * change
        pair = self._completed(ds, wanted)
        pair.z[self._seen] = change
        return pair

    def recentring(self, scaled: Pair, length: float, centre: Array) -> Array:
        """What to add to the aim, so that a step of this length leaves each cone's product near its `centre`."""
        point = self.scaling.point
        products = algebra.product(point + length * scaled.s, point + length * scaled.z)
        return algebra.quotient(algebra.towards_centre(products, centre), point)

    def _completed(self, ds: Array, wanted: Array) -> Pair:
        dz = wanted - _times(self._full, ds)
        if self.cones.kind is Kind.LENGTHS:  # the bound on each length is an unknown of that cone alone
            ds[0] = dz[0] / self._full[0, 0]
            dz -= self._full[:, 0] * ds[0]
            dz[0] = 0
        return Pair(ds, dz)


def _times(blocks: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("ijc,jc->ic", blocks, vectors))


class Point:
    """x with its slacks and multipliers. The factorisation there is made when it is first needed."""

    def __init__(
        self,
        problem: ConeProblem,
        x: Array,
        pairs: list[Pair],
        force: Array,
        compliances: list[Array],
        softness: float = 1.0,
    ) -> None:
        self._problem, self.x, self.force, self._free = problem, x, force, np.isnan(problem.fixed)
        self._compliances, parts = compliances, zip(problem.groups, pairs, compliances, strict=True)
        self._softness = softness
        self._groups = [_Group(cones, pair, x, softness * compliance) for cones, pair, compliance in parts]
        self.gap = sum(float((s * z).sum()) for s, z in pairs)
        self.multipliers = [group.multiplier(group.pair.z) for group in self._groups]
        self.residual = (force + self._pulls([pair.z for pair in pairs])) * self._free

    def _pulls(self, duals: list[Array]) -> Array:
        pulls = (g.cones.matrix.T @ g.multiplier(z) for g, z in zip(self._groups, duals, strict=True))
        return sum(pulls, np.zeros(len(self.x)))

    @property
    def violation_energy(self) -> float:
        """The work of the multipliers over what the slacks miss."""
        return sum(float(np.abs(group.infeasibility).sum(axis=0) @ group.pair.z[0]) for group in self._groups)

    @property
    def _next_softness(self) -> float:
        """What the cones yield must stay below the gap, or it blocks the steps."""
        is_blocked = self._softness > MIN_SOFTNESS and self.violation_energy > BLOCKING * self.gap
        return self._softness / 10 if is_blocked and self._has_yielded else self._softness

    @property
    def _has_yielded(self) -> bool:
        """Whether the slacks miss by so little that the compliance, and not the start, is the cause."""
        return self.violation_energy < NEARLY_FEASIBLE * sum(float(g.pair.s[0] @ g.pair.z[0]) for g in self._groups)

    @cached_property
    def _solve(self) -> Callable[[Array], Array]:
        if self._problem.solver_at:
            return self._problem.solver_at(self.x, sum(group.stiffness() for group in self._groups), self.gap)
        own = self._problem.stiffness(self.x)
        matrix = sp.csr_array(sum((group.stiffness() for group in self._groups), own))
        matrix = submatrix(matrix, self._free, self._free)
        return self._problem.solver(matrix) if self._problem.solver else Factorization(matrix, is_symmetric(own)).solve

    def _direction(self, aims: list[Array]) -> tuple[Array, list[Pair]]:
        dx = np.zeros(len(self.x))
        responses = lambda: [group.response(dx, aim) for group, aim in zip(self._groups, aims, strict=True)]
        dx[self._free] = -self._solve((self.residual + self._pulls([z for _, z in responses()]))[self._free])
        return dx, responses()

    @cached_property
    def predictor(self) -> tuple[Array, list[Pair]]:
        """Newton's step for the optimality conditions themselves. Raises SingularMatrixError."""
        return self._direction([-group.scaling.point for group in self._groups])

    def _scaled(self, changes: list[Pair]) -> list[Pair]:
        pairs = zip(self._groups, changes, strict=True)
        return [Pair(group.scaling.solve(ds), group.scaling.apply(dz)) for group, (ds, dz) in pairs]

    def _reach(self, scaled: list[Pair]) -> float:
        pairs = zip(self._groups, scaled, strict=True)
        return min((algebra.longest_step(g.scaling.point, d) for g, pair in pairs for d in pair), default=np.inf)

    def following(self, fractions: list[Array]) -> Point | None:
        """`fractions` are the parts of the gap that the cones have on the central path."""
        scaled = self._scaled(self.predictor[1])
        centring, aims = (1 - min(1.0, self._reach(scaled))) ** 3, []
        if self._problem.solver_at and self.gap:  # damped steps leave a residual, which the gap must not overtake
            centring = max(centring, min(1.0, abs(self.residual @ self.predictor[0]) / (CENTRED * self.gap)))
        for group, (ds, dz), fraction in zip(self._groups, scaled, fractions, strict=True):
            wanted = -algebra.product(ds, dz)
            wanted[0] += centring * self.gap * fraction
            aims.append(algebra.quotient(wanted, group.scaling.point) - group.scaling.point)
        dx, changes, _, length = self._recentred(aims, [centring * self.gap * fraction for fraction in fractions])
        while length > SHORTEST_STEP:
            x = self.x + length * dx
            pairs = [
                Pair(group.pair.s + length * ds, group.pair.z + length * dz)
                for group, (ds, dz) in zip(self._groups, changes, strict=True)
            ]
            force = self._problem.force(x)
            if self._is_near_linear(force, length, dx, changes) and all(
                (algebra.radius(u) > 0).all() for pair in pairs for u in pair
            ):
                return Point(self._problem, x, pairs, force, self._compliances, self._next_softness)
            length /= 2
        return None

    def _step(self, aims: list[Array]) -> _Step:
        dx, changes = self._direction(aims)
        scaled = self._scaled(changes)
        return _Step(dx, changes, scaled, min(1.0, TO_BOUNDARY * self._reach(scaled)))

    def _recentred(self, aims: list[Array], centres: list[Array]) -> _Step:
        """After Gondzio's corrections of the cones that would cut a longer step short."""
        step = self._step(aims)
        for _ in range(MAX_CORRECTIONS):
            if step.length > LONG_ENOUGH:
                break
            hoped = min(1.0, step.length + HOPED_INCREASE)
            parts = zip(self._groups, aims, step.scaled, centres, strict=True)
            aims = [aim + group.recentring(change, hoped, centre) for group, aim, change, centre in parts]
            corrected = self._step(aims)
            if not corrected.length >= step.length + MIN_INCREASE:
                break
            step = corrected
        return step

    def _is_near_linear(self, force: Array, length: float, dx: Array, changes: list[Pair]) -> bool:
        """Whether a nonlinear F has not stiffened along the step so much that it overshoots."""
        expected = -length * (self.residual + self._pulls([dz for _, dz in changes])) @ dx
        surprise = (force - self.force) @ dx - expected
        return bool(surprise <= abs(expected) + self.gap + 1e-12 * np.abs(force) @ np.abs(dx))


def central_points(problem: ConeProblem, start: Array) -> Iterator[Point]:
    """The iterates of the interior-point method from x. They end where rounding stops them."""
    x = np.where(np.isnan(problem.fixed), start, problem.fixed)
    force = problem.force(x)
    try:
        A = sp.csr_array(problem.stiffness(x))
        diagonal = np.abs(A.diagonal())
        diagonal[diagonal == 0] = diagonal.mean() or 1.0
        pairs = _first_pairs(problem, x, force, A, diagonal)
        point: Point | None = Point(problem, x, pairs, force, _compliances(problem, diagonal))
        first = sum(float(s[0] @ z[0]) for s, z in pairs)
        fractions = [s[0] * z[0] / first for s, z in pairs]
        for _ in range(MAX_STEPS):
            if point is None or point.gap < MIN_GAP * first or (point := point.following(fractions)) is None:
                return
            yield point
    except SingularMatrixError:
        return


def _compliances(problem: ConeProblem, diagonal: Array) -> list[Array]:
    diagonal = diagonal if problem.scales is None else np.where(problem.scales > 0, problem.scales, np.inf)
    found = []
    for cones in problem.groups:
        fraction = ROW_COMPLIANCE if problem.scales is not None and cones.kind is Kind.ROWS else COMPLIANCE
        found.append(fraction * (cones.matrix.power(2) @ (1 / diagonal)).reshape(-1, len(cones.sizes)).mean(axis=0))
    return found


def _first_pairs(problem: ConeProblem, x: Array, force: Array, A: Matrix, diagonal: Array) -> list[Pair]:
    """On the axes of the cones, with sizes taken from a step that ignores them."""
    free = np.isnan(problem.fixed)
    typical = float(diagonal.mean())
    ridge = sp.diags_array(RIDGE * diagonal)
    step = np.zeros(len(x))
    if problem.solver is None:
        step[free] = -Factorization(submatrix(sp.csr_array(A + ridge), free, free)).solve(force[free])
    else:
        ridge = sp.diags_array(RIDGE * present(problem.scales))
        step[free] = -problem.solver(submatrix(sp.csr_array(A + ridge), free, free))(force[free])
    rows = [cones for cones in problem.groups if cones.kind is Kind.ROWS]
    violation = max(((cones.image(x) - cones.sizes).max(initial=0) for cones in rows), default=0.0)
    reach = max(np.abs(step).max(), np.abs(x).max(), violation) or 1.0
    energy = max(abs(step @ force), abs(x @ (A @ x)), typical * violation**2) or typical * reach**2
    pairs = []
    for cones in problem.groups:
        fractions = cones.measures / cones.measures.sum()
        spread = np.sqrt(fractions @ (cones.lengths(x + step) ** 2 + cones.lengths(x) ** 2)) or reach
        if cones.kind is Kind.ROWS:
            s = np.abs(cones.sizes - cones.image(x)[0]) + spread
        else:
            s = cones.sizes if cones.kind is Kind.BALLS else np.full(len(fractions), spread)
        if problem.solver_at and cones.kind is Kind.LENGTHS:  # a weak term needs a whole share of the gap too
            s = np.maximum(s, energy / cones.sizes.sum())
        elif problem.solver_at and cones.kind is Kind.ROWS:  # F need not be defined beyond bounds that x is within
            s = np.where((room := cones.sizes - cones.image(x)[0]) > 0, room, s)
        z = cones.sizes if cones.kind is Kind.LENGTHS else energy * fractions / s
        tail = np.zeros((0 if cones.kind is Kind.ROWS else len(cones.image(x)), len(s)))
        pairs.append(Pair(np.vstack([s, tail]), np.vstack([z, tail])))
    return pairs
