"""Semi-infinite problems: the four examples of M. Kono's thesis (Kyoto University, 2013), ours in L², and TFI3."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hilbertvi.catalogue.entry import Entry, nodal_l2_space, of_size
from hilbertvi.discretizations.integral.volterra import Volterra
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.problems.minimization import Minimization
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.spaces.array_space import Euclidean
from hilbertvi.spaces.operators.linear import Identity
from hilbertvi.spaces.sets.semi_infinite import SemiInfinite
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array

# F, a and b, for the constraints ⟨a(t), x⟩ ≤ b(t). Example 4 has cubes where the thesis prints squares.
EXAMPLES: dict[int, tuple[Callable[..., Any], ...]] = {
    1: (lambda x: [x[1] - 1, -x[0] - 1], lambda t: [math.cos(math.pi * t), math.sin(math.pi * t)], lambda t: 1),
    2: (
        lambda x: [x[1] - 23 / 5, -x[0] + 15 / 2, x[2] ** 3 + x[3] - 37 / 5, -x[2] + 27 / 10],
        lambda t: [4 * t, -13 * t**2, 18 * t**3, -9 * t**4],
        lambda t: 4 / 9,
    ),
    3: (
        lambda x: [
            np.exp(x[0] - 1) + x[1] - 6,
            np.exp(x[1] - 1) - x[0] - 5 / 3,
            x[3] + 41 / 9,
            -x[2] - 10 / 3,
            x[4] ** 3 + 8 / 9,
        ],
        lambda t: [4 * t, 5 * t**3, -10 * t**2, 13 * t**3, -9 * t**4],
        lambda t: 3 * t**2 + 4 / 9,
    ),
    4: (
        lambda x: np.add(
            [x[1], -x[0], x[3], -x[2], x[4] ** 3 + x[5], x[5] ** 3 - x[4], x[6] ** 3],
            [395 / 2, -43061 / 64, 6117 / 8, -3371 / 4, 586, 32077 / 64, -2605 / 4],
        ),
        lambda t: [
            -256 * t**6,
            625 * t**5,
            -500 * t**4,
            375 * t**3,
            -168 * t**2,
            143 * t**5 - 428 * t**4,
            201 * t**3 + 33 * t,
        ],
        lambda t: 25 * t**2 + 9 / 4,
    ),
}


def _linear(H: Euclidean, a: Callable[[float], ArrayLike], b: Callable[[float], float]) -> SemiInfinite:
    return SemiInfinite(H, lambda x, t: x.raw.dot(a(t)) - b(t), lambda x, t: H.vector(a(t)))


def kono(example: int, n: int) -> VariationalInequality:
    F, a, b = EXAMPLES[example]
    H = of_size(n, len(a(0)))
    return VariationalInequality(lambda x: H.vector(F(x.raw)), _linear(H, a, b))


def kono_solution(n: int) -> Array:
    return np.array([0.0, 1.0]) if n == 2 else np.ones(n)


def tfi3(n: int) -> Minimization:
    """The problem of Tanaka, Fukushima and Ibaraki (1988). CUTEst gives the value 4.3011837737."""
    H = of_size(n, 3)
    C = _linear(H, lambda t: [-1, -t, -t * t], lambda t: -1 / (1 + t * t))
    return Minimization(lambda x: np.exp(x.raw).sum(), lambda x: H.vector(np.exp(x.raw)), C)


def moments(mesh: Mesh, degree: int = 1, space: str = "l2") -> VariationalInequality:
    """∫e^(ts)u(s)ds ≤ b(t) for all t. The solution is sin πs, and only t = ⅓ is active."""
    H = nodal_l2_space(mesh, degree, space)
    V = Volterra(H, codomain=H)
    shift = H.project(lambda s: np.sin(np.pi * s) - 2 / np.pi * np.cos(np.pi * s) + np.exp(s / 3))
    # e^(ts) = Σ tᵏ·sᵏ/k!, so one set of moments of u serves a whole search over t.
    powers, terms = np.arange(19), H.new_stack()
    for k in powers:
        terms.append(H.load(lambda s, k=k: s**k / math.factorial(k)))
    moments_of = functools.lru_cache(1)(terms.inners)

    def constraint(u: Vector, t: float) -> float:
        return moments_of(u) @ t**powers - math.pi * (1 + math.exp(t)) / (t * t + math.pi**2) - (t - 1 / 3) ** 2

    C = SemiInfinite(H, constraint, lambda u, t: terms.combine(t**powers))
    return VariationalInequality(Identity(H) + V - V.adjoint - shift, C)


ENTRIES = (
    *(
        Entry(f"kono-{i}", f"Example {i} of Kono's thesis", functools.partial(kono, i), kono_solution, (n,), None, -5.0)
        for i, n in {1: 2, 2: 4, 3: 5, 4: 7}.items()
    ),
    Entry(
        "semi-infinite",
        "a continuum of moment constraints in L2",
        moments,
        lambda: lambda s: np.sin(np.pi * s),
        (8, 32, 128, 512),
    ),
    Entry("tfi3", "a convex semi-infinite programme", tfi3, None, (3,), None),
)
