"""Seeded problems with known solutions, each of which can be posed in other units.

A solution is planted: a point and a normal there are drawn first, and the constant term of F is chosen to fit them.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

import hilbertvi as hv


class Posing(NamedTuple):
    """F is multiplied by `force`, x by `unit`, and rows by up to `rows`. `far` stands where there is no bound."""

    force: float = 1.0
    unit: float = 1.0
    rows: float = 1.0
    far: float = np.inf


POSINGS = {
    "plain": Posing(),
    "large F": Posing(force=1e12),
    "small F": Posing(force=1e-12),
    "large x": Posing(unit=1e6),
    "small x": Posing(unit=1e-6),
    "rescaled rows": Posing(rows=1e6),
    "idle bounds": Posing(far=1e20),
}
WITH_PROJECTION = ["extragradient", "forward-backward-forward", "projected-gradient", "tikhonov", "cutting-planes"]


class Case(NamedTuple):
    """`solution` is None if there is none. `others` are methods that fit besides the default."""

    problem: Any
    solution: Any
    start: Any = None
    well_posed: bool = True
    others: tuple = ()


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def planted(G, solution, normal, rng, hide=0.5):
    """G less a constant, so that F(solution) + normal = 0. At times its structure is hidden in a plain function."""
    F = G - (G(solution) + normal)
    return F.__call__ if rng.random() < hide else F


def touching(H, values, rng, posing, active=0.4):
    """A box that the nodal values touch at some nodes, and a normal there, of the size of the diagonal."""
    size = np.abs(values).max()
    side = rng.choice([-1, 0, 1], H.dim, p=[active / 2, 1 - active, active / 2])
    room = np.where(rng.random((2, H.dim)) < 0.5, posing.far, size * rng.uniform(0.1, 1, (2, H.dim)))
    box = hv.Box(H, np.where(side == -1, values, values - room[0]), np.where(side == 1, values, values + room[1]))
    weights = H.dual(H.vector(np.ones(H.dim))) if isinstance(H, hv.L2) else np.ones(H.dim)
    normal = H.riesz(side * rng.uniform(0.1, 1, H.dim) * weights)
    return box, normal / (normal.norm() or 1.0)


def small_space(rng):
    n = int(rng.integers(2, 12))
    mesh = hv.interval_mesh(n, grading=pick(rng, 1, 2, 3))
    return pick(rng, hv.Euclidean(n), hv.Euclidean(n), hv.L2(mesh), hv.L2(mesh, 1, True))


def monotone_matrix(H, rng, condition, skew):
    """With that spectrum in the norm of the space."""
    n = H.dim
    R = np.linalg.cholesky([H.dual(H.vector(e)) for e in np.eye(n)]).T
    Q, S = np.linalg.qr(rng.standard_normal((n, n)))[0], skew * rng.standard_normal((n, n)) / np.sqrt(n)
    return hv.MatrixOperator(H, H, form=R.T @ (Q * np.geomspace(1, 1 / condition, n) @ Q.T + S - S.T) @ R)


def affine(rng, posing):
    H, condition = small_space(rng), pick(rng, 1, 1e2, 1e4, 1e7, 1e12)
    A = posing.force / posing.unit * monotone_matrix(H, rng, condition, pick(rng, 0, 0, 0.3))
    x = posing.unit * H.vector(pick(rng, 0, 0, 300) + rng.standard_normal(H.dim))
    way = (way := H.random(rng)) / way.norm()
    C, normal = pick(
        rng,
        lambda: (H, 0 * x),
        lambda: touching(H, x.coefficients, rng, posing),
        lambda: touching(H, x.coefficients, rng, posing),
        lambda: (hv.Ball(H, posing.unit, x - posing.unit * way), way),
        lambda: (hv.HalfSpace(posing.rows * way, posing.rows * way.inner(x)), way),
    )()
    start = pick(rng, None, None, posing.unit * H.random(rng), x + 1e-4 * posing.unit * H.random(rng))
    problem = hv.VariationalInequality(planted(A, x, posing.force * normal, rng), C)
    return Case(problem, x, start, condition <= 1e7, (*WITH_PROJECTION, "fspa"))


def unequal_units(rng, posing):
    """Each unknown has its own stiffness, as steel beside rubber has."""
    n = int(rng.integers(2, 7))
    H, roots = hv.Euclidean(n), 10.0 ** rng.choice([0, 2, 5.5], n)
    coupling = np.eye(n) + 0.2 * rng.uniform(-1, 1, (n, n)) / n * pick(rng, 0, 1)
    A = posing.force / posing.unit * hv.MatrixOperator(H, H, action=roots[:, None] * coupling * roots)
    x = posing.unit * H.vector(rng.uniform(1, 3, n) / roots ** pick(rng, 0.5, 1))
    C = pick(rng, H, hv.Box(H, 0, posing.far))
    return Case(hv.VariationalInequality(planted(A, x, 0 * x, rng), C), x, None, True, tuple(WITH_PROJECTION))


def pointwise_law(rng):
    """An increasing g with its derivative, values at which it is moderate, a start, and the least argument."""
    offset, width = pick(rng, (0.7, 0.026), (300, 10), (300, 1), (1, 1))
    power, least = pick(rng, 3, 5, 9), 10.0 ** -rng.integers(3, 10)
    scaled = lambda u: (u - offset) / width
    near = lambda t: offset + width * t
    distance = pick(rng, 0, 1, 25)
    edge = pick(rng, 0, 0, 300)
    return pick(
        rng,
        (lambda u: np.sinh(scaled(u)), lambda u: np.cosh(scaled(u)) / width, near, near(-distance), None),
        (lambda u: -np.exp(-scaled(u)), lambda u: np.exp(-scaled(u)) / width, near, near(-distance), None),
        (lambda u: np.exp(scaled(u)), lambda u: np.exp(scaled(u)) / width, near, near(distance), None),
        (lambda u: u**power, lambda u: power * u ** (power - 1), lambda t: 2 + t, pick(rng, 0, 500), None),
        (lambda u: -1 / (u - edge), lambda u: (u - edge) ** -2.0, lambda t: edge + 2 + t, edge, edge + least),
        (lambda u: -4 / u**2, lambda u: 8 / u**3, lambda t: 2 + t, pick(rng, 0, 500), least),
        (lambda u: np.log(u), lambda u: 1 / u, lambda t: 2 + t, pick(rng, 0, 500), least),
    )


def steep(rng, posing):
    """Exponentials, high powers and singularities at a bound, entry by entry."""
    n = int(rng.integers(1, 8))
    H = pick(rng, hv.Euclidean(n), hv.L2(hv.interval_mesh(n, grading=2)))
    (g, slope, near, start, least), (force, unit, _, far) = pointwise_law(rng), posing
    x = unit * H.vector(near(rng.uniform(-1, 1, n)))
    derivative = lambda y: hv.MatrixOperator(
        H, H, action=shape(force / unit * np.minimum(slope(y.coefficients / unit), 1e200))
    )
    shape = pick(rng, np.diag, sp.diags_array)
    G = hv.Operator(H, lambda y: force * H.vector(g(y.coefficients / unit)), derivative=derivative)
    C = hv.Box(H, -far if least is None else unit * least, far)
    start = C.project(H.vector(np.full(n, unit * start)))
    return Case(hv.VariationalInequality(planted(G, x, 0 * x, rng), C), x, start, True, tuple(WITH_PROJECTION))


def sobolev(rng, posing):
    """Diffusion with an obstacle, and a nonlinear or very stiff reaction, in one and two dimensions."""
    mesh = pick(
        rng,
        lambda: hv.interval_mesh(int(rng.integers(10, 200)), grading=pick(rng, 1, 2)),
        lambda: hv.rectangle_mesh(int(rng.integers(3, 24)), grading=pick(rng, 1, 2)),
    )()
    (g, slope, near, start, least), (force, unit, _, far) = pointwise_law(rng), posing
    V, kind, phase = hv.H1(mesh), pick(rng, "linear", "stiff", "nonlinear", "nonlinear"), rng.uniform(0, 6)
    x = unit * V.interpolate(lambda p: near(np.sin(3 * p[0] + phase)))
    reaction = {"linear": 1, "stiff": lambda p: np.where(p[0] < 0.1, 1e8, 0), "nonlinear": 0}[kind]
    G = force / unit * hv.EllipticOperator(V, reaction=reaction)
    lower = np.full(V.dim, -far if least is None else unit * least)
    if kind == "nonlinear":
        derivative = pick(rng, None, lambda u: force / unit * slope(u / unit))
        G += hv.PointwiseOperator(V, lambda u: force * g(u / unit), derivative=derivative)
    contact = np.abs(V.nodes[0] - 0.6) < pick(rng, 0, 0.2)
    C = hv.Box(V, np.where(contact, x.coefficients, lower), far)
    normal = -force * V.riesz(contact / V.dim)
    start = V.vector(np.maximum(unit * start, np.where(contact, x.coefficients, lower)))
    F = planted(G, x, normal, rng, hide=0.3 * (V.dim < 60))
    return Case(hv.VariationalInequality(F, C), x, start, True, ("extragradient",) * (V.dim < 60))


def control(rng, posing):
    """The reduced gradient of a tracking problem, with bounds on the control."""
    mesh = pick(rng, hv.interval_mesh(int(rng.integers(8, 80)), grading=2), hv.rectangle_mesh(int(rng.integers(3, 9))))
    V, H, cost = hv.H1(mesh, dirichlet=True), hv.L2(mesh), 10.0 ** -rng.integers(2, 8)
    gradient = hv.OptimalControl(hv.EllipticOperator(V), H, 0, cost=cost).operator
    x = posing.unit * H.project(lambda p: np.sin(5 * p[0]) + 0.3)
    C, normal = touching(H, x.coefficients, rng, posing)
    F = planted(posing.force / posing.unit * gradient, x, posing.force * 1e-3 * normal, rng, hide=0.3)
    return Case(hv.VariationalInequality(F, C), x, None, True, tuple(WITH_PROJECTION[:3]))


def regularized(rng, posing):
    """Deconvolution on u ≥ 0, with a regularisation that may be tiny."""
    H = hv.L2(hv.interval_mesh(int(rng.integers(16, 100))))
    K, rho = hv.IntegralOperator(H, lambda t, s: np.exp(-50 * (t - s) ** 2)), 10.0 ** -pick(rng, 3, 5, 8, 13)
    edge = rng.uniform(0.2, 0.4)
    x = posing.unit * H.interpolate(lambda t: (np.abs(t - 0.5) < edge) * (1 + t))
    normal = -posing.force * 10 * rho * H.interpolate(lambda t: 1.0 * (np.abs(t - 0.5) >= edge))
    G = posing.force / posing.unit * (rho * hv.Identity(H) + K.adjoint @ K)
    problem = hv.VariationalInequality(planted(G, x, normal, rng), hv.Box(H, 0, posing.far))
    return Case(problem, x, None, rho >= 1e-8, tuple(WITH_PROJECTION))


def state_bounds(rng, posing):
    """Bounds on an integral or on the solution of Poisson's equation, and at times on the control too."""
    if rng.random() < 0.7:
        H = hv.L2(hv.interval_mesh(int(rng.integers(8, 120)), grading=pick(rng, 1, 2)))
        K = hv.Volterra(H)
    else:
        mesh = hv.rectangle_mesh(int(rng.integers(3, 9)))
        H, V = hv.L2(mesh), hv.H1(mesh, dirichlet=True)
        K = hv.EllipticOperator(V).inverse @ hv.Load(H, V)
    Y, x = K.codomain, posing.unit * H.project(lambda p: np.cos(4 * p[0]) + 0.3)
    state, contact = K(x).coefficients, np.abs(Y.nodes[0] - 0.5) < 0.2
    room = np.abs(state).max() * rng.uniform(0.05, 1)
    C = hv.Preimage(
        posing.rows * K if posing.rows != 1 else K, hv.Box(Y, -posing.far, posing.rows * (state + room * ~contact))
    )
    normal = K.adjoint(Y.riesz(contact * rng.uniform(0.5, 1, Y.dim)))
    if rng.integers(2):
        C = hv.Intersection(hv.Box(H, -2 * posing.unit, posing.far), C)
    G = posing.force / posing.unit * (pick(rng, 1, 0.05) * hv.Identity(H) + pick(rng, 0, 1) * (K.adjoint @ K))
    F = planted(G, x, posing.force / normal.norm() * normal, rng)
    return Case(hv.VariationalInequality(F, C), x, None, True, ("augmented-lagrangian",))


def sparse_rows(rng, posing):
    """Equalities and inequalities with a sparse matrix. F may be nonsymmetric, or nonlinear."""
    n = int(rng.integers(4, 40))
    m, H = int(rng.integers(1, n)), hv.Euclidean(n)
    scales = posing.rows ** rng.uniform(-1, 1, m)
    rows = sp.random_array((m, n), density=min(1, 3 / n), rng=rng) + sp.eye_array(m, n)
    x, Y = posing.unit * H.vector(rng.uniform(0.5, 2, n)), hv.Euclidean(m)
    kind, image = rng.choice(["equal", "binding", "idle"], m), rows @ x.coefficients
    low = np.where(kind == "equal", scales * image, -posing.far)
    high = scales * (image + posing.unit * (kind == "idle"))
    box, normal = touching(H, x.coefficients, rng, posing, active=0.2)
    normal += H.vector(rows.T @ (rng.uniform(0.1, 1, m) * (kind != "idle")))
    C = hv.Intersection(
        box, hv.Preimage(hv.MatrixOperator(H, Y, action=sp.diags_array(scales) @ rows), hv.Box(Y, low, high))
    )
    G = posing.force / posing.unit * monotone_matrix(H, rng, pick(rng, 1, 1e2, 1e5), pick(rng, 0, 0.5))
    if rng.random() < 0.3:
        G += lambda y: posing.force * H.vector((y.coefficients / posing.unit) ** 5)
    F = planted(G, x, posing.force * normal, rng, hide=0.3)
    return Case(hv.VariationalInequality(F, C), x, None, True, ("augmented-lagrangian",))


def cuts(rng, posing):
    """A disc as one inequality or as infinitely many, and a corner as a maximum of two."""
    H, (force, unit, rows, _) = small_space(rng), posing
    a = (a := H.random(rng)) / a.norm()
    b = (b := (b := H.random(rng)) - b.inner(a) * a) / b.norm()
    x, arc, sides = unit * a, lambda t: np.cos(t) * a + np.sin(t) * b, (a + b, a - b)
    C = pick(
        rng,
        lambda: hv.Sublevel(H, lambda y: rows * (y.inner(y) - unit**2), lambda y: 2 * rows * y),
        lambda: hv.Sublevel(
            H, lambda y: rows * (max(map(y.inner, sides)) - unit), lambda y: rows * max(sides, key=y.inner)
        ),
        lambda: hv.SemiInfinite(
            H, lambda y, t: rows * (arc(t).inner(y) - unit), lambda y, t: rows * arc(t), (-1, 1.3), grid=21
        ),
    )()
    A = force / unit * monotone_matrix(H, rng, pick(rng, 1, 10, 100), pick(rng, 0, 0.3))
    F = planted(A, x, force * pick(rng, 0.1, 1, 10) * a, rng)
    return Case(
        hv.VariationalInequality(F, C), x, None, True, ("fspa", hv.OuterApproximation(thesis=True, inner="newton"))
    )


def relatives(rng, posing):
    """Split and equilibrium problems, and maximisation over a set with a projection or without."""
    H, (force, unit, rows, _) = small_space(rng), posing
    a = (a := H.random(rng)) / a.norm()
    x, ball, A = unit * a, hv.Ball(H, unit), force / unit * monotone_matrix(H, rng, 10, 0)
    kind = pick(rng, "split", "equilibrium", "maximization", "maximize only")
    if kind == "split":  # F vanishes on a hyperplane, and the condition picks one point of it
        inner = hv.VariationalInequality(lambda y: force / unit * (y - x).inner(a) * a, H)
        K = rows * monotone_matrix(H, rng, 10, 0.3)
        return Case(hv.SplitProblem(inner, K, hv.ConvexHull([K(x)])), x)
    if kind == "equilibrium":
        F = planted(A, x, force * a, rng)
        return Case(hv.EquilibriumProblem(lambda y, z: F(y).inner(z - y), F, ball), x, others=("extragradient",))

    class Round(hv.ConvexSet):
        def maximize(self, direction):
            return ball.maximize(direction)

    gradient = lambda y: force * (y + 2 * x) / unit
    C = ball if kind == "maximization" else Round(H)
    problem = hv.ConvexMaximization(lambda y: force / unit * (y + 2 * x).norm() ** 2 / 2, gradient, C)
    return Case(problem, x, ball.project(x + unit * H.random(rng)), others=("conditional-gradient",))


def unsolvable(rng, posing):
    n = int(rng.integers(2, 6))
    H, (force, unit, rows, _) = hv.Euclidean(n), posing
    entrywise = lambda g: lambda y: force * H.vector(g(y.coefficients / unit))
    singular = np.eye(n) - 1 / n
    twice = hv.MatrixOperator(H, Y := hv.Euclidean(2), action=np.outer([1, rows], np.ones(n)))
    F, C = pick(
        rng,
        (entrywise(lambda u: -1 / u), hv.Box(H, lower=unit)),
        (entrywise(lambda u: -np.exp(-u)), hv.Box(H, lower=0)),
        (entrywise(lambda u: np.append(-3, 2e11 * (u[1:] - 0.005))), H),
        (entrywise(lambda u: singular @ u - np.arange(n) - 1e-3 + (n - 1) / 2), H),
        (entrywise(lambda u: u), hv.Preimage(twice, hv.Box(Y, [unit, -np.inf], [np.inf, 0.999 * rows * unit]))),
    )
    others = ("augmented-lagrangian",) if isinstance(C, hv.Preimage) else tuple(WITH_PROJECTION)
    return Case(hv.VariationalInequality(F, C), None, None, False, others)


KINDS = (
    affine,
    affine,
    unequal_units,
    steep,
    steep,
    sobolev,
    control,
    regularized,
    state_bounds,
    sparse_rows,
    cuts,
    relatives,
    unsolvable,
)


class Outcome(NamedTuple):
    """`error` is relative."""

    converged: bool
    error: float
    iterations: int
    certificate: str
    method: str
    well_posed: bool


def case_of(seed, posing):
    return KINDS[seed % len(KINDS)](np.random.default_rng(seed), posing)


def outcome(seed, posing=POSINGS["plain"], by_default=True):
    """Of the default method, or else of another that fits. None if there is no other."""
    case = case_of(seed, posing)
    if not (by_default or case.others):
        return None
    method = None if by_default else case.others[seed // len(KINDS) % len(case.others)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hv.ConvergenceWarning)
        result = hv.solve(case.problem, method, start=case.start, max_iterations=2000 if by_default else 200)
    error = np.inf if case.solution is None else (result.solution - case.solution).norm() / case.solution.norm()
    name = type(result.method).__name__
    return Outcome(result.converged, error, result.iterations, result.certificate, name, case.well_posed and by_default)
