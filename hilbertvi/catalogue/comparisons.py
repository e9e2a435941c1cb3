"""The problems in L² on which papers compare projection methods, and one that parts weak from strong convergence."""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq

from hilbertvi.catalogue.entry import Entry, l2_space
from hilbertvi.discretizations.function_spaces.l2 import L2
from hilbertvi.discretizations.meshes.grids import interval_mesh
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.operators.pointwise import PointwiseOperator
from hilbertvi.problems.minimization import Minimization
from hilbertvi.problems.split_feasibility import SplitFeasibility
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.spaces.operators.linear import Identity
from hilbertvi.spaces.operators.low_rank import LowRank
from hilbertvi.spaces.operators.matrix import MatrixOperator
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.ball import Ball
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.sets.polyhedron import HalfSpace
from hilbertvi.spaces.validation import Array, require_between, require_integer

MAX_HALVINGS = 900  # the squares of a unit vector's values must not overflow


def positive_part(mesh: Mesh, degree: int = 0, space: str = "l2") -> VariationalInequality:
    """F(x) = max(x, 0) on the unit ball. Every x ≤ 0 in it is a solution."""
    H = l2_space(mesh, degree, space)
    return VariationalInequality(PointwiseOperator(H, _ramp, derivative=_ramp_derivative), Ball(H))


def _ramp(x: Array) -> Array:
    return np.maximum(x, 0)


def _ramp_derivative(x: Array) -> Array:
    return 1.0 * (x > 0)


def waves(t: Array) -> Array:
    return (np.sin(-3 * t) + np.cos(-10 * t)) / 2


def square(t: Array) -> Array:
    return t**2


def pseudomonotone(mesh: Mesh, degree: int = 0, space: str = "l2", radius: float = 1.5) -> VariationalInequality:
    """F(x) = (radius − ‖x‖)x on the unit ball, which is not monotone if the radius is below 2. Zero solves it."""
    H, radius = l2_space(mesh, degree, space), require_between("radius", radius, 1, math.inf)
    return VariationalInequality(Operator(H, lambda x: (radius - x.norm()) * x), Ball(H))


def split_feasibility(mesh: Mesh, degree: int = 0, space: str = "l2") -> SplitFeasibility:
    """In L²(0, 2π), find x with ∫x ≤ 1 and ∫(x − sin)² ≤ 16."""
    H = l2_space(mesh, degree, space)
    return SplitFeasibility(HalfSpace(H.project(1), 1), Identity(H), Ball(H, 4, H.project(np.sin)))


def oscillator(mesh: Mesh, degree: int = 0, space: str = "l2") -> Minimization:
    """Minimises x′ at the end of the mesh, where x″ + x = u from rest and |u| ≤ 1."""
    H = l2_space(mesh, degree, space)
    response = H.project(lambda t: np.cos(mesh.points.max() - t))
    return Minimization(response.inner, 0 * Identity(H) + response, Box(H, -1, 1))


def rocket_car(mesh: Mesh, degree: int = 0, space: str = "l2") -> Minimization:
    """Minimises ½(x² + x′²) at the end of the mesh, where x″ = u from x = 6 and x′ = 1, and |u| ≤ 1."""
    H, end = l2_space(mesh, degree, space), mesh.points.max()
    responses = [H.project(lambda t: end - t), H.project(1)]
    drifts = np.array([6 + end - mesh.points.min(), 1])
    cost = lambda u: float(((H.inner_products(responses, u) + drifts) ** 2).sum() / 2)
    return Minimization(cost, LowRank(responses, responses) + H.linear_combination(drifts, responses), Box(H, -1, 1))


def braking() -> Callable[[Array], Array]:
    """The rocket car's control on (0, 5). It switches where the gradient vanishes."""
    switch = brentq(lambda s: ((5 - s) ** 2 - 1.5) * (5 - s) + 6 - 2 * s, 3, 4, xtol=1e-15)
    return lambda t: np.sign(t - switch)


def halving_mesh(cells: int, grading: float = 1) -> Mesh:
    """(0, 1) with nodes at the powers of ½."""
    if grading != 1:
        raise ValueError("this mesh halves its cells towards zero already; drop the grading")
    index = np.arange(require_integer("the number of cells", cells, 1, MAX_HALVINGS))
    return Mesh(np.append(0, 0.5 ** index[::-1]), np.column_stack([index, index + 1]))


def squeeze(mesh: Mesh) -> VariationalInequality:
    """F = I − S in L²(0, 1), where (Su)(t) = √2·u(2t) keeps the norm. F is monotone, and only zero solves it.

    The step u − F(u) = Su tends to zero weakly, and not in norm. A mesh hides that once the spike is narrower
    than its first cell.
    """
    H, order = L2(mesh), mesh.cells_in_order
    nodes = np.sort(mesh.points[:, 0])
    cuts = np.union1d(nodes / 2, nodes[nodes <= nodes[-1] / 2])
    tests, trials = (order[np.searchsorted(nodes, factor * cuts[:-1], "right") - 1] for factor in (1, 2))
    form = sp.csr_array((math.sqrt(2) * np.diff(cuts), (tests, trials)), shape=(H.dim, H.dim))
    return VariationalInequality(Identity(H) - MatrixOperator(H, H, form=form), H)


def _line(end: float) -> Callable[..., Mesh]:
    return functools.partial(interval_mesh, bounds=(0, end))


ENTRIES = (
    Entry(
        "positive-part",
        "max(x, 0) on the unit ball; the error is to the solution nearest the start",
        positive_part,
        lambda: lambda t: np.minimum(waves(t), 0),
        start=waves,
        method="projected-gradient",
        solution_depends_on_start=True,
    ),
    Entry("pseudomonotone", "(1.5 − ‖x‖)x on the unit ball", pseudomonotone, lambda: 0.0, start=square),
    Entry(
        "split-feasibility",
        "a half-space and a ball in L²(0, 2π)",
        split_feasibility,
        mesh=_line(2 * math.pi),
        start=square,
        method="cq",
    ),
    Entry(
        "oscillator",
        "bang-bang control of a harmonic oscillator",
        oscillator,
        lambda: lambda t: np.sign(np.cos(t)),
        mesh=_line(3 * math.pi),
    ),
    Entry("rocket-car", "bang-bang control of a car that cannot stop in time", rocket_car, braking, mesh=_line(5)),
    Entry(
        "squeeze",
        "an isometry whose powers converge weakly, and not in norm",
        squeeze,
        lambda: 0.0,
        (50, 100, 200),
        halving_mesh,
        start=1.0,
    ),
)
