"""The algorithms of Q. L. Dong, X. H. Li, D. Kitkuan, Y. J. Cho and P. Kumam, J. Inequal. Appl. 2019:77.

Sequences are numbers or callables of k = 1, 2, …. The steps diminish, so the rate is sublinear unless
the split condition alone fixes the solution.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import ClassVar

from hilbertvi.problems.equilibrium import SplitProblem, as_split
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Final, Iterate, ProjectionMethod
from hilbertvi.solvers.steps import term_in
from hilbertvi.spaces.sets.abilities import natural_map
from hilbertvi.spaces.sets.splitting import Constraint
from hilbertvi.spaces.sets.whole_space import WholeSpace
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import require_between, require_positive

Sequence = float | Callable[[int], float]

INCONSISTENT = Final(
    "the problem is inconsistent: no equilibrium has an image that minimises g over the target. Relax one"
)


def four_over_k_plus_one(k: int) -> float:
    return 4 / (k + 1)


def one_over_k_plus_one(k: int) -> float:
    return 1 / (k + 1)


@dataclass(frozen=True, kw_only=True, repr=False)
class _Alternating(ProjectionMethod):
    """Averages x with the outcome of two steps. With r = Ax − T(Ax), d = A*r and a subgradient η::

    Split(x) = x − ω (‖r‖²/‖d‖²) d,    Equil(y) = P(y − β η / max(δ, ‖η‖))
    """

    averaging: Sequence = 0.5
    beta: Sequence = four_over_k_plus_one
    delta: Sequence = 3.0
    rho: Sequence = 2.0
    subgradient_error: Callable[[Vector, int], Vector] | None = None

    assumes = "the bifunction is paramonotone and is defined outside the set, and the problem has a solution"
    problem_types: ClassVar[tuple[type, ...]] = SplitProblem, VariationalInequality
    stall_reason = "the problem may be inconsistent, which SplitPenalty() would show"
    _largest_rho: ClassVar[float] = 4
    _omega_for_rho: ClassVar[float] = 0.5
    _split_first: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._terms(1)

    def _terms(self, k: int) -> list[float]:
        limits = {"averaging": 1, "beta": math.inf, "delta": math.inf, "rho": self._largest_rho}
        return [term_in(name, getattr(self, name), k, 0, limit) for name, limit in limits.items()]

    def _defect_of(self, problem: SplitProblem, z: Vector) -> Vector:
        """z − T(z)."""
        raise NotImplementedError

    def iterate(self, problem: VariationalInequality, start: Vector) -> Generator[Iterate, None, str]:
        def split(x: Vector) -> Vector | None:
            if not isinstance(problem, SplitProblem):
                return x
            r = self._defect_of(problem, image := problem.coupling(x))
            if (size := (d := problem.coupling.adjoint(r)).norm()) == 0:
                return x if r.norm() <= 1e-12 * image.norm() else None
            return x - self._omega_for_rho * rho * (r.norm() / size) ** 2 * d

        def equilibrate(y: Vector) -> Vector:
            eta = problem.operator(y)
            if self.subgradient_error is not None:
                eta = eta + self.subgradient_error(y, k)
            step = beta / max(delta, eta.norm())
            return problem.prox(y - step * eta, step)

        x = start if start in problem.feasible_set else problem.feasible_set.project(start)
        for k in itertools.count(1):
            yield Iterate(x)
            averaging, beta, delta, rho = self._terms(k)
            if (y := split(x if self._split_first else equilibrate(x))) is None:
                break
            y = equilibrate(y) if self._split_first else problem.feasible_set.project(y)
            x = averaging * x + (1 - averaging) * y
        return INCONSISTENT


@dataclass(frozen=True, kw_only=True, repr=False)
class SplitProximal(_Alternating):
    """Algorithm 3.1: x_next = a·x + (1 − a)·Equil(Split(x)), with T the prox of λg. Converges weakly.

    With r = Ax − T(Ax), d = A*r and a subgradient η of the bifunction::

        Split(x) = x − (ρ/2)(‖r‖²/‖d‖²) d,    Equil(y) = P(y − β η / max(δ, ‖η‖))

    ‖A‖ is never needed. If the problem has a target, the prox is taken over it.

    Parameters
    ----------
    averaging
        a, in (0, 1), with limit ½.
    beta, delta
        Positive, with Σβ/δ infinite and Σβ² finite. The paper prints the last as infinite.
    rho
        In (0, 4).
    prox_step
        λ.
    subgradient_error
        ``subgradient_error(y, k)`` is added to η. The sum must be an εₖ-subgradient, with Σβεₖ/δ finite.
    """

    prox_step: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("prox_step", self.prox_step)

    def _defect_of(self, problem: SplitProblem, z: Vector) -> Vector:
        return z - problem.prox_of_g(z, self.prox_step, on_target=True)


@dataclass(frozen=True, kw_only=True, repr=False)
class EquilibriumThenSplit(SplitProximal):
    """Algorithm 1.1, of Yen, Muu and Huyen: x_next = a·x + (1 − a)·P(Split(Equil(x))). See `SplitProximal`."""

    _split_first = False


@dataclass(frozen=True, kw_only=True, repr=False)
class SplitEnvelope(SplitProximal):
    """Algorithm 4.2: `SplitProximal` with T(z) = P_Q(z − ν(z − prox_λg(z))), and ρ in (0, 1) in place of ρ/2.

    It minimises the Moreau envelope of g over the target Q. Where that is not to minimise g itself,
    it does not converge to a solution, and says so. `nu` lies in (0, 1].
    """

    rho: Sequence = 0.5
    nu: float = 1.0

    _largest_rho, _omega_for_rho = 1, 1
    stall_reason = "this algorithm minimises the Moreau envelope of g, whose minimiser over the target can differ"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between("nu", self.nu, 0, 1, "(]")

    def _defect_of(self, problem: SplitProblem, z: Vector) -> Vector:
        return natural_map(problem.target, z, self.nu * (z - problem.prox_of_g(z, self.prox_step, on_target=False)))


@dataclass(frozen=True, kw_only=True, repr=False)
class SplitProjectedGradient(_Alternating):
    """Algorithm 4.1: `SplitProximal` with T(z) = P_Q(z − ν∇g(z)), and ρ in (0, 1) in place of ρ/2.

    `nu` lies in (0, 2/L), and is 1.99/L by default. The paper allows ρ up to 4, for which it can stall.
    """

    rho: Sequence = 0.5
    nu: float | None = None

    _largest_rho, _omega_for_rho = 1, 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nu is not None:
            require_positive("nu", self.nu)

    def why_unsupported(self, problem: VariationalInequality) -> str | None:
        return _why_step_is_too_long("nu", self.nu, problem) or super().why_unsupported(problem)

    def _defect_of(self, problem: SplitProblem, z: Vector) -> Vector:
        return problem.split_defect(z, self.nu or 1.99 / problem.gradient_lipschitz)


@dataclass(frozen=True, kw_only=True, repr=False)
class SplitHalpern(ProjectionMethod):
    """Algorithm 5.1, for a cocoercive F. Converges in norm to the solution nearest the start x¹, like 1/k.

    With T(z) = P_Q(z − λ∇g(z)) and U(x) = P(x − λF(x))::

        x_next = τ x¹ + (1 − τ) U(x − γ A*(Ax − T(Ax)))

    Parameters
    ----------
    weights
        τ, in (0, 1), with limit zero and an infinite sum.
    gamma
        In (0, 1/‖A‖²). By default 0.9/‖A‖².
    step
        λ, below twice the cocoercivity constants of F and ∇g.
    """

    weights: Sequence = one_over_k_plus_one
    gamma: float | None = None
    step: float = 1.0

    assumes = "F and the gradient of g are cocoercive, and the problem has a solution"
    problem_types = (SplitProblem,)

    def __post_init__(self) -> None:
        term_in("weights", self.weights, 1, 0, 1)
        require_positive("step", self.step)

    def why_unsupported(self, problem: VariationalInequality) -> str | None:
        return _why_step_is_too_long("step", self.step, problem) or super().why_unsupported(problem)

    def iterate(self, problem: VariationalInequality, start: Vector) -> Iterator[Iterate]:
        problem = as_split(problem)
        A, x = problem.coupling, start
        try:
            limit = 1 / (A.norm() ** 2 or 1.0)
        except NotImplementedError:  # the space has no random vectors
            limit = 1 / (Constraint(A, WholeSpace(A.codomain)).estimate_norm([x, problem.operator(x)]) ** 2 or 1.0)
        gamma = 0.9 * limit if self.gamma is None else require_between("gamma", self.gamma, 0, limit)
        for k in itertools.count(1):
            yield Iterate(x)
            y = x - gamma * A.adjoint(problem.split_defect(A(x), self.step))
            weight = term_in("weights", self.weights, k, 0, 1)
            x = weight * start + (1 - weight) * problem.prox(y - self.step * problem.operator(y), self.step)


def _why_step_is_too_long(name: str, step: float | None, problem: VariationalInequality) -> str | None:
    if not isinstance(problem, SplitProblem) or not problem.has_gradient:
        return None
    if problem.lipschitz is None:
        return "it needs the SplitProblem's lipschitz="
    if step is not None and step >= 2 / problem.lipschitz:
        return f"{name} must lie in (0, {2 / problem.lipschitz:g}), below 2/lipschitz"
    return None
