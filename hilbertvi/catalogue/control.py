"""Optimal control problems with known solutions.

Those on the unit square minimise ½‖y − target‖² + (α/2)‖u‖² + β‖u‖₁ with −Δy + κy³ = u + f. The data of the
bounded ones is built by the recipe in F. Tröltzsch, Optimal Control of Partial Differential Equations (2010).
"""

import functools
from collections.abc import Callable

import numpy as np

from hilbertvi.catalogue.entry import Entry, nodal_l2_space
from hilbertvi.control import OptimalControl
from hilbertvi.discretizations.function_spaces.h1 import H1
from hilbertvi.discretizations.function_spaces.l2 import L2
from hilbertvi.discretizations.integral.volterra import Volterra
from hilbertvi.discretizations.meshes.grids import rectangle_mesh
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.operators.elliptic import EllipticOperator
from hilbertvi.discretizations.operators.pointwise import PointwiseOperator
from hilbertvi.problems.minimization import Minimization
from hilbertvi.spaces.operators.linear import Identity
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.sets.intersection import Intersection
from hilbertvi.spaces.sets.polyhedron import Hyperplane
from hilbertvi.spaces.sets.preimage import Preimage
from hilbertvi.spaces.validation import Array, require_nonnegative, require_positive

LOWER, UPPER = -0.5, 1.0


def bump(x: Array) -> Array:
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


def wave(x: Array) -> Array:
    return np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1])


def mother(mesh: Mesh, degree: int = 1, space: str = "l2", alpha: float = 0.01) -> OptimalControl:
    """The example in the documentation of dolfin-adjoint."""
    A, U = EllipticOperator(H1(mesh, dirichlet=True)), nodal_l2_space(mesh, degree, space, False)
    return OptimalControl(A, U, lambda x: bump(x) / (2 * np.pi**2), cost=require_positive("alpha", alpha))


def bounded_solution(alpha: float = 0.01, beta: float = 0.0) -> Callable[[Array], Array]:
    def control(x: Array) -> Array:
        free = 2 * wave(x)
        return (free - free.clip(-beta / alpha, beta / alpha)).clip(LOWER, UPPER)

    return control


def bounded(
    mesh: Mesh,
    degree: int = 0,
    space: str = "l2",
    lumped: bool = False,
    alpha: float = 0.01,
    beta: float = 0.0,
    kappa: float = 0.0,
) -> OptimalControl:
    """The state is `bump`, and the adjoint −2α·`wave`."""
    V = H1(mesh, dirichlet=True)
    control = bounded_solution(require_positive("alpha", alpha), require_nonnegative("beta", beta))
    A: Operator = EllipticOperator(V)
    if require_nonnegative("kappa", kappa):
        A = A + kappa * PointwiseOperator(V, lambda y: y * y * y, derivative=lambda y: 3 * y * y)

    def target(x: Array) -> Array:
        y = bump(x)
        return y + 2 * alpha * (5 * np.pi**2 + 3 * kappa * y * y) * wave(x)

    def source(x: Array) -> Array:
        y = bump(x)
        return (2 * np.pi**2 + kappa * y * y) * y - control(x)

    C = Box(nodal_l2_space(mesh, degree, space, lumped), LOWER, UPPER)
    return OptimalControl(A, C, target, cost=alpha, source=source, sparsity=beta)


def bryson_denham(mesh: Mesh, degree: int = 0) -> Minimization:
    """Least effort for x″ = u that turns a mass round, with x ≤ 1/9 (Bryson and Ho, Applied Optimal Control)."""
    H = L2(mesh, degree)
    first = Volterra(H)
    second = Volterra(first.codomain)
    position = second @ first + second.codomain.interpolate(lambda t: t)
    ends = Hyperplane(H.project(1), -2), Hyperplane(H.project(lambda t: 1 - t), -1)
    C = Intersection(*ends, Preimage(position, Box(second.codomain, upper=1 / 9)))
    return Minimization(lambda u: u.inner(u) / 2, Identity(H), C)


def braking(t: Array) -> Array:
    return -6 * np.maximum(1 - 3 * np.minimum(t, 1 - t), 0)


_on_square = functools.partial(Entry, cells=(16, 32, 64, 128), mesh=rectangle_mesh)
ENTRIES = (
    _on_square(
        "poisson-control",
        "Poisson control with no bounds",
        mother,
        lambda alpha: lambda x: bump(x) / (1 + 4 * np.pi**4 * alpha),
    ),
    _on_square("box-control", "Poisson control with bounds", bounded, bounded_solution),
    _on_square(
        "semilinear-control",
        "control with bounds of a semilinear equation",
        functools.partial(bounded, kappa=1.0),
        bounded_solution,
    ),
    _on_square(
        "sparse-control",
        "Poisson control with bounds and an L¹ cost",
        functools.partial(bounded, beta=0.005),
        bounded_solution,
    ),
    Entry(
        "bryson-denham",
        "a state bound whose multiplier is two point masses",
        bryson_denham,
        lambda: braking,
        (30, 60, 120, 240),
    ),
)
