"""Classical inequalities with nonlinear energies, bounds on gradients, and contact."""

import math
from collections.abc import Callable

import numpy as np

from hilbertvi.catalogue.entry import Entry
from hilbertvi.discretizations.function_spaces.h1 import H1
from hilbertvi.discretizations.function_spaces.vector_fields import FieldSpace
from hilbertvi.discretizations.meshes.grids import rectangle_mesh
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.operators.elliptic import EllipticOperator
from hilbertvi.discretizations.operators.forms import Functional
from hilbertvi.discretizations.operators.gradient import Gradient, PointwiseBall, TotalVariation
from hilbertvi.discretizations.solids.contact import Contact
from hilbertvi.discretizations.solids.elasticity import Elasticity
from hilbertvi.problems.minimization import Minimization
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.sets.preimage import Preimage
from hilbertvi.spaces.validation import Array, require_between

BALL, CONTACT, NECK = 0.8, 0.5, 0.3125  # radii: of the obstacle, of the contact set, and of the catenoid
STEEL = 210e9, 0.3  # Young's modulus in pascals, and Poisson's ratio
BLOCK = 0.05  # metres


def centred_square(cells: int, grading: float = 1) -> Mesh:
    return rectangle_mesh(cells, ((-1, 1), (-1, 1)), grading=grading)


def _ball(x: Array) -> Array:
    square = BALL**2 - x[0] ** 2 - x[1] ** 2
    return np.where(square > 0, np.sqrt(np.maximum(square, 0)), -1)


def catenoid(x: Array) -> Array:
    r = np.maximum(np.hypot(x[0], x[1]), CONTACT)
    outside = math.sqrt(BALL**2 - CONTACT**2) - NECK * (np.arccosh(r / NECK) - math.acosh(CONTACT / NECK))
    return np.where(r > CONTACT, outside, _ball(x))


def minimal_surface(mesh: Mesh, degree: int = 1) -> Minimization:
    """The surface of least area over a ball, which it leaves as a catenoid."""
    import ufl

    V = H1(mesh, degree)
    area = Functional(V, lambda u: ufl.sqrt(1 + ufl.inner(ufl.grad(u), ufl.grad(u))) * ufl.dx)
    return Minimization(area, area.gradient, Box(V, lower=_ball, fixed={True: catenoid}))


def power_profile(p: float = 3) -> Callable[[Array], Array]:
    q = p / (p - 1)
    return lambda x: np.maximum(x[0] - 0.1, 0) ** q / q


def p_laplace(mesh: Mesh, degree: int = 1, p: float = 3) -> Minimization:
    """Minimises ∫|∇u|^p/p + u over u ≥ 0. On the contact set F′ vanishes if p > 2, and is unbounded if p < 2."""
    import ufl

    V, p = H1(mesh, degree), require_between("p", p, 1, 20)
    energy = Functional(V, lambda u: (ufl.inner(ufl.grad(u), ufl.grad(u)) ** (p / 2) / p + u) * ufl.dx)
    return Minimization(energy, energy.gradient, Box(V, lower=0, fixed={True: power_profile(p)}))


def torsion(mesh: Mesh, degree: int = 1, load: float = 10) -> VariationalInequality:
    """The stress function of a twisted elastic-plastic bar: minimises ∫½|∇u|² − load·u with |∇u| ≤ 1."""
    V = H1(mesh, degree, dirichlet=True)
    G = Gradient(V)
    return VariationalInequality(EllipticOperator(V) - V.load(load), Preimage(G, PointwiseBall(G.codomain)))


def bingham(mesh: Mesh, degree: int = 1, load: float = 10, stress: float = 1) -> VariationalInequality:
    """The flow along a pipe of a fluid with a yield stress: minimises ∫½|∇u|² + stress·|∇u| − load·u."""
    V = H1(mesh, degree, dirichlet=True)
    return VariationalInequality(EllipticOperator(V) - V.load(load), V, nonsmooth=TotalVariation(V, stress))


def steel_block(cells: int, grading: float = 1) -> Mesh:
    """The cells are halved four times towards the corner where the contact is."""
    mesh = rectangle_mesh(cells, ((0, BLOCK), (0, BLOCK)), grading=grading)
    for reach in BLOCK / np.repeat([3, 6, 12, 24], 2):
        mesh = mesh.refined(marked=np.linalg.norm(mesh.points[mesh.cells], axis=2).min(axis=1) < reach)
    return mesh


def hertz(mesh: Mesh, degree: int = 2, radius: float = 0.1, force: float = 2e6) -> VariationalInequality:
    """Half of a steel cylinder on a rigid plane, under a force in N/m. The gap is x²/(2·radius)."""
    V = FieldSpace(H1(mesh, degree, mass=BLOCK**-2), 2)
    F = Elasticity(V, *STEEL) - V.load([0, -force / (2 * BLOCK)], on="top")
    return VariationalInequality(F, Contact(V, "bottom", lambda x: x[0] ** 2 / (2 * radius), fixed={"left": [0, None]}))


SQUARES = (16, 32, 64, 128)  # cells along a side
ENTRIES = (
    Entry(
        "minimal-surface",
        "a minimal surface over a ball",
        minimal_surface,
        lambda: catenoid,
        mesh=centred_square,
        cells=SQUARES,
    ),
    Entry("p-laplace", "an obstacle for the p-Laplacian", p_laplace, power_profile, mesh=centred_square, cells=SQUARES),
    Entry(
        "plastic-torsion",
        "elastic-plastic torsion, with a bound on the gradient",
        torsion,
        mesh=rectangle_mesh,
        cells=SQUARES,
    ),
    Entry("bingham", "Bingham flow, with the total variation", bingham, mesh=rectangle_mesh, cells=SQUARES),
    Entry("hertz", "Hertz's contact of a steel cylinder, in SI units", hertz, mesh=steel_block, cells=(8, 16, 32, 64)),
)
