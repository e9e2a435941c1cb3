"""Seeded problems whose undiscretised solutions are known, with data that jump, peak and oscillate.

Each solution and its multiplier are drawn first, and the source is chosen to fit them. The true errors are integrated
here, on far finer pieces than the library uses.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
from planted import pick

import hilbertvi as hv

GAUSS, WEIGHTS = np.polynomial.legendre.leggauss(4)


class Case(NamedTuple):
    build: Any
    mesh: Any
    error: Any  # of a vector, in the norm of its space
    modulus: float | None = None


class Line:
    """Integrates over (0, 1), with nodes at the known jumps and at those of a mesh."""

    def __init__(self, jumps):
        self._cuts = np.union1d(np.linspace(0, 1, 2**15 + 1), jumps)

    def integral(self, f, more=(), end=1):
        cuts = np.union1d(self._cuts, [*more, end])
        half = np.diff(cuts := cuts[cuts <= end])[:, None] / 2
        return float(f((cuts[:-1, None] + half * (1 + GAUSS)).ravel()) @ (half * WEIGHTS).ravel())

    def error(self, solution):
        def distance(x):
            """Each cell is cut up too, since an adaptive mesh has its tiny cells where the solution is rough."""
            ends = np.sort(x.space.mesh.points[:, 0])
            cuts = np.linspace(ends[:-1], ends[1:], 64, endpoint=False).ravel()
            return self.integral(lambda t: (x(t) - solution(t)) ** 2, cuts) ** 0.5

        return distance


def rough(rng, jumps):
    """A function of about unit size. Its jump, if any, joins the list."""
    place, phase, width, waves = (
        rng.uniform(0.05, 0.95),
        rng.uniform(0, 6),
        10 ** rng.uniform(-3.3, -1.5),
        rng.uniform(20, 400),
    )
    jumps.append(place)
    feature = pick(
        rng,
        lambda t: 0 * t,
        lambda t: 0.7 * (t > place),
        lambda t: -1.5 * np.exp(-(((t - place) / width) ** 2)),
        lambda t: 0.3 * np.sin(waves * t),
        lambda t: np.sqrt(np.abs(t - place)),
    )
    return lambda t: np.sin(5 * t + phase) + feature(t)


def l2_maker(rng, degree):
    return pick(
        rng,
        lambda mesh: hv.L2(mesh, degree),
        lambda mesh: hv.L2(mesh, degree),
        lambda mesh: hv.L2(mesh, max(degree, 1), continuous=True, lumped=degree == 0),
        lambda mesh: hv.Quadrature(mesh, degree + 1),
    )


def on_a_line(rng, line, solution, normal, constraints, space):
    """F = a·u + Ku + cubic·u³ − f, written with operators or as a lambda, in some units."""
    rho, unit, cubic = 10 ** rng.uniform(-2, 0), pick(rng, 1, 1, 1e-6, 1e5), pick(rng, 0, 0, 0, 1)
    a, skew, wave = pick(rng, None, None, lambda t: 1.5 + np.sin(9 * t)), rng.uniform(-1, 1), rng.uniform(1, 12)
    kernel = lambda t, s: np.cos(wave * (t - s)) + skew * (t - s)
    factors = (lambda t: np.cos(wave * t), lambda t: np.sin(wave * t), lambda t: 1 + 0 * t, lambda t: t)
    c, s, m0, m1 = (line.integral(lambda t, g=g: g(t) * solution(t)) for g in factors)
    image = lambda t: c * np.cos(wave * t) + s * np.sin(wave * t) + skew * (t * m0 - m1)
    f = lambda t: rho * (1 + (a(t) if a else 0)) * solution(t) + image(t) + cubic * solution(t) ** 3 + normal(t)
    hidden, how = rng.random() < 0.3, pick(rng, "project", "load", "interpolate")

    def build(mesh):
        H = space(mesh)
        F = rho * hv.Identity(H) + hv.IntegralOperator(H, kernel) - getattr(H, how)(f)
        F = F + rho * hv.EllipticOperator(H, 0, reaction=a) if a else F
        F = unit * (F + hv.PointwiseOperator(H, lambda u: u**3) if cubic else F)
        C, weight = constraints(H)
        term = None if weight is None else hv.L1Norm(H, hv.pointwise(lambda w: unit * w, weight))
        return hv.VariationalInequality(F.__call__ if hidden else F, C, nonsmooth=term)

    mesh = hv.interval_mesh(int(rng.integers(1, 12)), grading=pick(rng, 1, 2))
    return Case(build, mesh, line.error(solution), unit * rho if hidden or cubic else None)


def box(rng, sparse=False):
    w, size = rough(rng, jumps := []), 10 ** rng.uniform(-2, 0)
    above = rough(rng, jumps)
    lower, upper = pick(rng, None, -0.4), pick(rng, 0.6, lambda t: 1 + 0.4 * above(t))
    weight = pick(rng, 0.3 * size, lambda t: size * (0.1 + 0.3 * (t > jumps[0]))) if sparse else None
    at = lambda g, t, default: default if g is None else g(t) if callable(g) else g

    def solution(t):
        threshold = at(weight, t, 0) / size
        return np.clip(w(t) - np.clip(w(t), -threshold, threshold), at(lower, t, -np.inf), at(upper, t, np.inf))

    normal, constraints = lambda t: size * (w(t) - solution(t)), lambda H: (hv.Box(H, lower, upper), weight)
    return on_a_line(rng, Line(jumps), solution, normal, constraints, l2_maker(rng, int(rng.integers(3))))


def sparse(rng):
    return box(rng, sparse=True)


def one_constraint(rng):
    """A ball, a half-space, or a half-space with a lower bound."""
    w, other, force = rough(rng, jumps := []), rough(rng, jumps), rng.uniform(0.1, 1)
    kind, line = pick(rng, "ball", "half-space", "both"), Line(jumps)
    solution = (lambda t: np.maximum(w(t), 0)) if kind == "both" else w
    normal = lambda t: force * (w(t) - other(t)) if kind == "ball" else force * other(t) + w(t) - solution(t)
    radius, offset = (
        line.integral(lambda t: (w(t) - other(t)) ** 2) ** 0.5,
        line.integral(lambda t: other(t) * solution(t)),
    )

    def constraints(H):
        C = hv.Ball(H, radius, H.project(other)) if kind == "ball" else hv.HalfSpace(H.load(other), offset)
        return hv.Intersection(C, hv.Box(H, lower=0)) if kind == "both" else C, None

    return on_a_line(rng, line, solution, normal, constraints, l2_maker(rng, int(rng.integers(3))))


def state(rng):
    """The integral of the solution rests on its bound from a to b. The bound is constant, or a wave."""
    w, (a, b) = rough(rng, jumps := []), (rng.uniform(0.15, 0.45), pick(rng, 1.0, rng.uniform(0.55, 0.9)))
    line, height, wave, degree = Line([*jumps, a, b]), pick(rng, 0, 0.05), rng.uniform(3, 20), int(rng.integers(3))
    approach = lambda t: (np.clip(t, a, b) - t) * (3 + w(t))
    level, side = line.integral(approach, end=a), pick(rng, 1, -1)
    solution = lambda t: side * (approach(t) + height * wave * np.cos(wave * t))
    normal = lambda t: side * (b - np.clip(t, a, b) + 0.2 * (b == 1))
    bound = (lambda t: side * (level + height * np.sin(wave * t))) if height else side * level

    def constraints(H):
        K = hv.Volterra(H)
        return hv.Preimage(K, hv.Box(K.codomain, *((-9, bound) if side > 0 else (bound, None)))), None

    return on_a_line(rng, line, solution, normal, constraints, lambda mesh: hv.L2(mesh, degree))


def fine_error(x, *solution):
    """By the library's own adaptive rule, but from a mesh on which it cannot miss a feature."""
    mesh = x.space.mesh
    while (large := mesh._measures > (1e-4 if mesh.dim < 3 else 3e-4)).any():
        mesh = mesh.refined(marked=large)
    if len(solution) == 1:
        return hv.L2(mesh, x.space.degree).transfer(x).l2_error(*solution)
    y = hv.H1(mesh, x.space.degree).transfer(x)
    stiffness, mass = x.space.product_weights
    return (stiffness * y.h1_error(*solution) ** 2 + (mass - stiffness) * y.l2_error(solution[0]) ** 2) ** 0.5


def plane(rng):
    """A box in L² of a square."""
    profile, way, degree = rough(rng, []), rng.dirichlet([3, 3]), int(rng.integers(2))
    w = lambda x: profile(0.2 * (way[0] * x[0] + way[1] * x[1]) + 0.4) * (1 + x[0]) + 0.5 * (x[0] ** 2 + x[1] < 0.7)
    solution = lambda x: np.clip(w(x), -0.5, 0.8)

    def build(mesh):
        H = hv.L2(mesh, degree)
        return hv.VariationalInequality(2 * hv.Identity(H) - 2 * H.project(w), hv.Box(H, -0.5, 0.8))

    return Case(build, jittered(hv.rectangle_mesh(2), rng), lambda x: fine_error(x, solution))


def jittered(mesh, rng):
    """With the points of the sides and of the plane x = ½ kept there, and with names for that plane and its sides."""
    inner = (mesh.points > 0) & (mesh.points < 1)
    inner[:, 0] &= mesh.points[:, 0] != 0.5
    points = mesh.points + 0.2 * mesh.num_cells ** (-1 / mesh.dim) * inner * rng.uniform(-1, 1, inner.shape)
    facets = np.vstack([np.delete(mesh.cells, i, axis=1) for i in range(mesh.dim + 1)])
    middle, left = facets[(points[facets, 0] == 0.5).all(axis=1)], points[mesh.cells, 0].mean(axis=1) < 0.5
    return hv.Mesh(points, mesh.cells, {**mesh.boundaries, "middle": middle}, {"a": left, "b": ~left})


def smooth(rng, dim):
    """Returns a function that gives its value, gradient and Hessian: a wave, perhaps with a peak or ripples."""
    ripples = pick(rng, 0, 0, {1: 200, 2: 30, 3: 10}[dim])
    waves = [(1, rng.normal(0, 3, dim), rng.uniform(0, 6)), (2 / (1 + ripples), ripples * rng.normal(0, 1, dim), 0)]
    height, centre = pick(rng, 0, 0, 0.5), rng.uniform(0.2, 0.8, (dim, 1))
    width = 10 ** rng.uniform({1: -3, 2: -1.8, 3: -1.1}[dim], -0.8)

    def parts(x):
        offset = (x - centre) / width
        value = height * np.exp(-(offset**2).sum(axis=0))
        gradient = -2 * offset / width * value
        hessian = (4 * offset[:, None] * offset - 2 * np.eye(dim)[:, :, None]) / width**2 * value
        for size, k, phase in waves:
            angle = k @ x + phase
            value, gradient = value + size * np.sin(angle), gradient + size * k[:, None] * np.cos(angle)
            hessian = hessian - size * np.outer(k, k)[:, :, None] * np.sin(angle)
        return value, gradient, hessian

    return parts


def membrane(rng, dim):
    """u = ψ ± φ₊², with materials that meet at x = ½, and fixed and loaded sides."""
    psi, phi, side, curved = smooth(rng, dim), smooth(rng, dim), pick(rng, 1, 1, -1), pick(rng, 0, 0.3)
    matrix = np.eye(dim) + pick(rng, 0, 0, 0.3) * np.ones((dim, dim))
    soft, stiff, push = pick(rng, 1, 1, 1e-3), pick(rng, 1, 1, 0.1, 20), pick(rng, 0, 1, 30)
    reactions, degree = pick(rng, (0, 0), (0, 0), (1, 1), (0, 50)), pick(rng, 1, 1, 2, 3 if dim < 3 else 1)
    sides = [("left", "right"), ("bottom", "top"), ("front", "back")][:dim]
    held = [name for pair in sides for name in pair if rng.random() < 0.6] or ([] if any(reactions) else ["left"])

    def solution(x):
        (p, dp, ddp), (q, dq, ddq) = psi(x), phi(x)
        lifted = np.maximum(q, 0)
        hessian = curved * ddp + side * 2 * ((q > 0) * dq[:, None] * dq + lifted * ddq)
        return 0.2 + curved * p + side * lifted**2, curved * dp + side * 2 * lifted * dq, hessian, q

    def load(k, c):
        def f(x):
            u, _, hessian, q = solution(x)
            return soft * (-k * np.einsum("ij,ijn->n", matrix, hessian) + c * u - side * push * (q < -0.1))

        return f

    value, gradient = lambda x: solution(x)[0], lambda x: solution(x)[1]
    flux = lambda axis, k: lambda x: soft * k * matrix[axis] @ gradient(x)
    obstacle, mass = (lambda x: 0.2 + curved * psi(x)[0]) if curved else 0.2, pick(rng, 1, 1, 10)

    def build(mesh):
        V = hv.H1(mesh, degree, mass=mass)
        diffusion = (
            {"a": matrix, "b": stiff * matrix}
            if matrix[0, -1] and dim > 1
            else {"a": matrix[0, 0], "b": stiff * matrix[0, 0]}
        )
        F = soft * hv.EllipticOperator(V, diffusion, reaction=dict(zip("ab", reactions, strict=True)))
        F = F - V.load(load(1, reactions[0]), on="a") - V.load(load(stiff, reactions[1]), on="b")
        F = F - V.load(flux(0, 1 - stiff), on="middle")
        for axis, pair in enumerate(sides):
            for sign, name in zip((-1, 1), pair, strict=True):
                if name not in held:
                    F = F - sign * V.load({"a": flux(axis, 1), "b": flux(axis, stiff)}, on=name)
        bounds = {"lower" if side > 0 else "upper": obstacle}
        return hv.VariationalInequality(F, hv.Box(V, **bounds, fixed=dict.fromkeys(held, value) or None))

    grid = (hv.interval_mesh, hv.rectangle_mesh, hv.box_mesh)[dim - 1](pick(rng, 2, 4) if dim < 3 else 2)
    return Case(build, jittered(grid, rng), lambda x: fine_error(x, value, gradient))


def string(rng):
    return membrane(rng, 1)


def sheet(rng):
    return membrane(rng, 2)


def body(rng):
    return membrane(rng, 3)


# Those on a line are quick, and so come more often.
KINDS = (*(box, string, state, sparse, one_constraint, string) * 4, sheet, sheet, plane, body)


def case_of(seed):
    return KINDS[seed % len(KINDS)](np.random.default_rng(seed))


def checked_levels(seed, max_dofs):
    """The estimate, its kind and the true error on each level of a study, and for a solve that is stopped early."""
    case = case_of(seed)
    options = {"strong_monotonicity": case.modulus}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        study = hv.adaptive_study(case.build, case.mesh, 1e-6, error=case.error, max_dofs=max_dofs, **options)
        mesh = study.levels[len(study.levels) // 2].mesh
        early = hv.solve(case.build(mesh), "extragradient", max_iterations=seed % 5).solution
        found = hv.estimate_error(case.build, mesh, early, **options)
    rows = [(level.estimate, level.guaranteed, level.error, level.assumptions) for level in study.levels]
    return [*rows, (found.value, found.guaranteed, case.error(early), found.assumptions)]
