"""Split problems after Dong, Li, Kitkuan, Cho and Kumam (J. Inequal. Appl. 2019:77), with data of our own."""

from typing import Any

import numpy as np

from hilbertvi.catalogue import unit_ball
from hilbertvi.catalogue.entry import Entry, of_size, without_mesh
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.problems.equilibrium import EquilibriumProblem, SplitProblem
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.spaces.array_space import Euclidean
from hilbertvi.spaces.operators.linear import Identity
from hilbertvi.spaces.operators.matrix import MatrixOperator
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.sets.polyhedron import HalfSpace
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, require_choice


def market_solution(n: int, variant: str = "M1") -> Array:
    require_choice("variant", variant, ("M0", "M1"))
    return np.array([0, 0, 0.5, 1, 1.5, 2, 2, 1, 0.5, 1.5]) if variant == "M1" else np.zeros(10)


def market(n: int, variant: str = "M1") -> SplitProblem:
    """Ten firms' Nash equilibrium, whose use of materials must keep emissions in a box.

    M0 is the paper's regime, where nothing is produced. In M1 some firms are at each bound.
    """
    H = of_size(n, 10)
    materials = Euclidean(15)
    solution = market_solution(n, variant)
    firm = np.arange(1, 11)
    material = np.arange(1, 16)
    pollutant = np.arange(1, 6)[:, None]
    slopes, curvatures = (1 + 3 * firm % 10) / 10, 1 + firm % 5 / 2
    use = (material[:, None] * (firm + 1) + 2 * firm) % 11 / 2
    emission = (1 + (pollutant * material + pollutant + 3 * material) % 9) / 10
    if variant == "M0":
        price, costs, supply, limits = 0.5, 1 + 2 * firm % 5 / 2, 20, (0, 100)
    else:
        price, costs = 20, np.array([17, 14, 8.25, 13.7, 11.6, 5.2, 12.6, 12, 10.1, 17.35])
        supply, limits = use @ solution + 1, (emission @ use @ solution - 1, emission @ use @ solution + 1)

    def rivals(x: Array) -> Array:
        return slopes * (x.sum() - x) - price

    def bifunction(x: Vector, y: Vector) -> float:
        own = lambda a: (slopes + curvatures / 2) @ a**2 + costs @ a
        return rivals(x.raw) @ (y - x).raw + own(y.raw) - own(x.raw)

    def gradient(z: Vector) -> Vector:
        emitted = emission @ z.raw
        return materials.vector((emitted - emitted.clip(*limits)) @ emission)

    subgradient = lambda x: H.vector(rivals(x.raw) + (2 * slopes + curvatures) * x.raw + costs)
    return SplitProblem(
        EquilibriumProblem(bifunction, subgradient, Box(H, 0, 2)),
        MatrixOperator(H, materials, action=use),
        Box(materials, 0, supply),
        gradient=gradient,
        lipschitz=float(np.linalg.norm(emission, 2)) ** 2,
    )


def selection(n: int) -> SplitProblem:
    """M2: every point with x₁ + x₂ = 2 is an equilibrium, and the split condition picks one."""
    H, line = of_size(n, 2), Euclidean(1)
    F = MatrixOperator(H, H, action=np.ones((2, 2))) - H.vector([2, 2])
    A, gradient = MatrixOperator(H, line, action=[[1, -1]]), Identity(line) - line.vector([3])
    return SplitProblem(VariationalInequality(F, Box(H, 0, 2)), A, Box(line, -1, 1), gradient=gradient, lipschitz=1)


def hammerstein(mesh: Mesh, degree: int = 1, space: str = "l2", variant: str = "manufactured") -> SplitProblem:
    """Example 5.2. We read the paper's sin(10x(t)), which gives no convex set, as sin 10t."""
    problem = unit_ball.build(mesh, degree, space, variant)
    H = problem.space
    g: Any = {"gradient": Identity(H), "lipschitz": 1} if variant == "published" else {}
    return SplitProblem(problem, 3 * Identity(H), HalfSpace(H.project(lambda t: np.sin(10 * t)), 1), **g)


ENTRIES = (
    without_mesh(
        "electricity-market", "a Nash equilibrium with limits on emissions", market, market_solution, (10,), start=2.0
    ),
    without_mesh(
        "split-selection", "the split condition picks one of many equilibria", selection, lambda n: [1.5, 0.5], (2,)
    ),
    Entry(
        "split-hammerstein",
        "unit-ball with a split condition",
        hammerstein,
        unit_ball.exact,
        (8, 16, 32, 64),
        start=1.0,
    ),
)
