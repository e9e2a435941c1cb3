"""The four tests in ℝⁿ of R. Díaz Millán (arXiv:2606.17640), at its sizes.

The paper gives no data, so ours is seeded. We choose the solution, its active constraints and their
multipliers, and then the constant term of F that makes them fit. With `cuts="one"` the set gives a
single subgradient, as in the paper; with `cuts="several"` it gives more at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hilbertvi.catalogue.entry import Entry
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.spaces.array_space import Euclidean
from hilbertvi.spaces.operators.linear import Identity, LinearOperator
from hilbertvi.spaces.operators.matrix import MatrixOperator
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.sublevel import Sublevel
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.terms.l1_norm import L1Norm
from hilbertvi.spaces.validation import Array, Matrix, require_choice, require_integer

MAX_CUTS = 10  # from one point with cuts="several". Further violated pieces are mixed into one more cut.
MARKETS, RESOURCES = 15, 25  # of the Cournot problem


class _Pieces(NamedTuple):
    """c = max(values(x)). `gradient(x, w)` is the gradient of Σwᵢ·valueᵢ."""

    values: Callable[[Array], Array]
    gradient: Callable[[Array, Array], Array]


def _maximum(H: Euclidean, pieces: _Pieces, cuts: str, slater_point: Vector | float | None) -> Sublevel:
    require_choice("cuts", cuts, ("one", "several"))

    def minorants(x: Vector) -> list[tuple[float, Vector]]:
        values = pieces.values(x.raw)
        worst = np.argsort(-values)[: MAX_CUTS if cuts == "several" else 1]
        positive = np.maximum(values, 0)
        mixtures = [(np.arange(len(values)) == i) * 1.0 for i in worst if i == worst[0] or values[i] > 0]
        if cuts == "several" and np.count_nonzero(positive) > MAX_CUTS:
            mixtures.append(positive / positive.sum())
        return [(w @ values, H.vector(pieces.gradient(x.raw, w))) for w in mixtures]

    return Sublevel(H, lambda x: pieces.values(x.raw).max(), minorants, slater_point)


def _random_sparse(rng: np.random.Generator, rows: int, n: int) -> Matrix:
    """Five entries in each row, and a norm of order one."""
    index = np.arange(rows).repeat(5), rng.integers(n, size=5 * rows)
    return sp.csr_array((rng.standard_normal(5 * rows) / 5**0.5, index), shape=(rows, n))


def _skew(rng: np.random.Generator, n: int) -> Matrix:
    half = 0.2 * _random_sparse(rng, n, n)
    return half - half.T


def _planted(H: Euclidean, matrix: Matrix, solution: Array, normal: Array) -> Operator:
    A: LinearOperator = MatrixOperator(H, H, action=matrix)
    return A - H.vector(matrix @ solution + normal)


def quadratics_solution(n: int, seed: int = 0) -> Array:
    return np.random.default_rng([seed, 1]).standard_normal(require_integer("the size", n, 2, 10**6)) / n**0.5


def quadratics(n: int, seed: int = 0, cuts: str = "several") -> VariationalInequality:
    """F = (AᵀA + S)x + q, under 100 convex quadratics of which ten are active; for n < 100, five and two."""
    rng = np.random.default_rng(seed)
    solution = quadratics_solution(n, seed)
    H = Euclidean(n)
    count = 100 if n >= 100 else 5
    active = max(2, count // 10)
    curvatures = rng.uniform(0.5, 1.5, (count, n))
    slopes = 0.3 * rng.standard_normal((count, n)) / n**0.5
    offsets = curvatures @ solution**2 / 2 + slopes @ solution
    slopes[offsets < 0.05] *= -1  # so that zero is a Slater point
    offsets = (
        curvatures @ solution**2 / 2 + slopes @ solution + (np.arange(count) >= active) * rng.uniform(0.1, 1, count)
    )
    pieces = _Pieces(
        lambda x: curvatures @ x**2 / 2 + slopes @ x - offsets, lambda x, w: w @ curvatures * x + w @ slopes
    )
    A = _random_sparse(rng, 2 * n, n) / 2 + sp.eye_array(2 * n, n)
    multipliers = (np.arange(count) < active) * rng.uniform(0.5, 1.5, count) / active
    F = _planted(H, A.T @ A + _skew(rng, n), solution, pieces.gradient(solution, multipliers))
    return VariationalInequality(F, _maximum(H, pieces, cuts, H.zero()))


def sparse_solution(n: int, seed: int = 0) -> Array:
    """A tenth of the entries are nonzero, and the first is the largest."""
    rng = np.random.default_rng([seed, 1])
    count = max(2, require_integer("the size", n, 2, 10**7) // 10)
    return np.pad(np.append(2.0, rng.uniform(0.5, 1.5, count - 1) * rng.choice([-1, 1], count - 1)), (0, n - count))


def _sign_at(solution: Array, rng: np.random.Generator) -> Array:
    """A subgradient of the ℓ¹ norm."""
    return np.where(solution == 0, rng.uniform(-0.9, 0.9, len(solution)), np.sign(solution))


def mixed_norms(n: int, seed: int = 0, cuts: str = "several") -> VariationalInequality:
    """Regularised least squares with a skew term, on ‖x‖₁ + ‖x‖∞ ≤ τ."""
    require_choice("cuts", cuts, ("one", "several"))
    rng = np.random.default_rng(seed)
    solution = sparse_solution(n, seed)
    H = Euclidean(n)
    radius = np.abs(solution).sum() + np.abs(solution).max()

    def minorants(x: Vector) -> list[tuple[float, Vector]]:
        # Any g with |g| ≤ 1 gives ‖x‖₁ ≥ g·x. A softened sign lets small entries count in proportion.
        a = x.raw
        top = (np.arange(n) == np.abs(a).argmax()) * np.sign(a)
        widths = np.quantile(np.abs(a), [0.25, 0.5, 0.75, 0.85]) if cuts == "several" else ()
        slopes = [np.sign(a) + top, *((a / width).clip(-1, 1) + top for width in widths if width > 0)]
        return [(g @ a - radius, H.vector(g)) for g in slopes]

    A = _random_sparse(rng, n // 2, n)
    normal = 0.5 * (_sign_at(solution, rng) + np.eye(1, n)[0])
    F = _planted(H, A.T @ A / 2 + 0.5 * sp.eye_array(n) + _skew(rng, n), solution, normal)
    C = Sublevel(H, lambda x: np.abs(x.raw).sum() + np.abs(x.raw).max() - radius, minorants, H.zero())
    return VariationalInequality(F, C)


def cournot_solution(n: int, seed: int = 0) -> Array:
    """A firm stays out of a fifth of the markets."""
    if require_integer("the size", n, 2 * MARKETS, 30_000) % MARKETS:
        raise ValueError(f"the size must be the number of firms times {MARKETS} markets, not {n}")
    rng = np.random.default_rng([seed, 1])
    return rng.uniform(0.5, 1.5, n) * (rng.random(n) > 0.2)


def cournot(n: int, seed: int = 0, cuts: str = "several") -> VariationalInequality:
    """Firms in 15 markets share 25 resources, ten of which run out."""
    rng = np.random.default_rng(seed)
    solution = cournot_solution(n, seed)
    H = Euclidean(n)
    firms, prices = n // MARKETS, sp.diags_array(rng.uniform(0.05, 0.15, MARKETS))
    matrix = sp.diags_array(rng.uniform(0.5, 1.5, n)) + sp.kron(np.ones((firms, firms)) + np.eye(firms), prices)
    use = rng.random((RESOURCES, n)) * (rng.random((RESOURCES, n)) < 0.3) / n**0.5
    scarce = np.arange(RESOURCES) < 10
    capacity = use @ solution * np.where(scarce, 1, 1.2)
    pieces = _Pieces(lambda x: np.append(-x, use @ x - capacity), lambda x, w: w[n:] @ use - w[:n])
    multipliers = np.append(solution == 0, scarce) * rng.uniform(0.5, 1.5, n + RESOURCES)
    F = _planted(H, matrix + _skew(rng, n), solution, pieces.gradient(solution, multipliers))
    return VariationalInequality(F, _maximum(H, pieces, cuts, 0.1))


def point_to_set_solution(n: int, seed: int = 0, variant: str = "shifted") -> Array:
    require_choice("variant", variant, ("shifted", "published"))
    return sparse_solution(n, seed) if variant == "shifted" else np.zeros(n)


def point_to_set(
    n: int, seed: int = 0, cuts: str = "several", variant: str = "shifted", resolvent: bool = False
) -> VariationalInequality:
    """T = x − d + 0.2∂‖x‖₁ under 50 linear constraints, five of them active.

    The published variant has d = 0, so its solution is the Slater point. With `resolvent` the ℓ¹ term
    is given by its prox, and otherwise by the selection sign(x).
    """
    rng = np.random.default_rng(seed)
    solution = point_to_set_solution(n, seed, variant)
    H = Euclidean(n)
    rows = rng.standard_normal((50, n)) / n**0.5 + 0.3 * solution / (np.linalg.norm(solution) or 1.0)
    rows[rows @ solution < 0] *= -1
    binding = (np.arange(50) < min(5, n // 10)) & solution.any()
    offsets = rows @ solution + ~binding * rng.uniform(0.5, 1.5, 50)
    C = _maximum(H, _Pieces(lambda x: rows @ x - offsets, lambda x, w: w @ rows), cuts, H.zero())
    smooth = Identity(H) - H.vector((solution + 0.2 * _sign_at(solution, rng) + binding @ rows) * solution.any())
    if resolvent:
        return VariationalInequality(smooth, C, nonsmooth=L1Norm(H, 0.2))
    return VariationalInequality(lambda x: smooth(x) + H.vector(0.2 * np.sign(x.raw)), C)


ENTRIES = (
    Entry(
        "max-of-quadratics",
        "an affine problem under convex quadratics",
        quadratics,
        quadratics_solution,
        (15, 5000),
        None,
    ),
    Entry("mixed-norms", "least squares on a ball of ℓ¹ + ℓ∞", mixed_norms, sparse_solution, (1500,), None),
    Entry("cournot-nash", "firms in markets, with shared resources", cournot, cournot_solution, (900,), None),
    Entry(
        "point-to-set",
        "an operator with a subdifferential in it",
        point_to_set,
        point_to_set_solution,
        (1200,),
        None,
        start=1.0,
        method="fspa",
        tol=1e-2,
    ),
)
