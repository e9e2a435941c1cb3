import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import gram_of, iterates, matrix_of, monotone_operator, nearest_by_slsqp, seeds, weighted_space

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS
from hilbertvi.spaces.qp.correlation import nearest_correlation

PLANE = hv.Euclidean(2)
KINDS = st.sampled_from(["ball", "box", "ellipsoid", "simplex", "hull"])


def random_set(kind, rng):
    H = weighted_space(4, rng)
    A = monotone_operator(H, rng)
    return {
        "ball": lambda: hv.Ball(H, 2, H.random(rng)),
        "box": lambda: hv.Box(H, -1, 2),
        "ellipsoid": lambda: hv.Ellipsoid(H, A + A.adjoint, H.random(rng)),
        "simplex": lambda: hv.Simplex(H, 3),
        "hull": lambda: hv.ConvexHull([H.random(rng) for _ in range(7)]),
    }[kind]()


@given(seeds, KINDS)
def test_inequalities_for_one_projection(seed, kind):
    C = random_set(kind, rng := np.random.default_rng(seed))
    c, anchor, values = C.space.random(rng), C.space.random(rng), []
    best = C.maximize(c, near=anchor)
    for step in (0.1, 1, 10, 1000):
        x, value, bound, _ = hv.maximize_linear(C, c, step=step, anchor=anchor)
        gap, far, near = c.inner(best) - value, (best - anchor).norm(), (x - anchor).norm()
        assert -1e-10 <= gap <= min(bound, (x - anchor).inner(best - x) / step, (far**2 - near**2) / (2 * step)) + 1e-10
        assert near <= far + 1e-10
        values.append(value)
    assert np.diff(values).min() >= -1e-10
    assert c.inner(best) - hv.maximize_linear(C, c, 1e-4).value <= 1e-4


@given(seeds, KINDS)
def test_ascent_inequalities(seed, kind):
    C = random_set(kind, rng := np.random.default_rng(seed))
    K, start = monotone_operator(C.space, rng), C.project(C.space.random(rng))
    problem = hv.ConvexMaximization(f := lambda x: K(x).norm() ** 2 / 2, K.adjoint @ K, C)
    for method in (hv.SubgradientAscent(2), hv.InfiniteStep(), hv.ConditionalGradient(), hv.ConditionalGradient(0.5)):
        for x, y in itertools.pairwise(iterates(problem, method, 5, start)):
            linear = problem.subgradient(x).inner(y - x)
            assert f(y) - f(x) + 1e-9 >= linear >= (y - x).norm() ** 2 / 2 * (method == hv.SubgradientAscent(2)) - 1e-9


@given(seeds)
def test_ellipsoid_projection_agrees_with_slsqp(seed):
    C = random_set("ellipsoid", np.random.default_rng(seed))
    form, c, z = gram_of(C.space) @ matrix_of(C._A), C.center.coefficients, 3 * C.space.random(seed)
    assert (C.project(z) - nearest_by_slsqp(z, lambda x: 1 - (x - c) @ form @ (x - c))).norm() < 1e-5


@pytest.mark.parametrize(
    ("step", "point"),
    [(1, (0.9657287251, 0.8756951567)), (10, (1.7340030304, 0.4983055013)), (100, (1.7839895366, 0.4520457204))],
)
def test_the_ellipse(step, point):
    assert hv.maximize_linear(hv.Ellipsoid(PLANE, [2, 1]), [1, 1], step=step).solution.coefficients == pytest.approx(
        point, abs=1e-9
    )


@pytest.mark.parametrize(
    ("method", "count"),
    [
        *zip(map(hv.SubgradientAscent, (0.1, 1, 10, 100)), (86, 22, 15, 14), strict=True),
        (hv.IteratedLinearOptimization(), 14),
    ],
)
def test_steps_to_the_end_of_the_ellipse(method, count):
    entry = PROBLEMS["ellipse"]
    assert [entry.distance(x) <= 1e-8 for x in iterates(entry.build(2), method, 100, entry.start)].index(True) == count


def test_the_square_its_tie_and_rounding():
    square = hv.Box(PLANE, -1, 1)
    assert hv.maximize_linear(square, [1 / 14, 1], step=7).solution.coefficients == pytest.approx([0.5, 1])
    assert square.maximize(PLANE.vector([0, 1]), near=PLANE.vector([0.3, 0])).coefficients.tolist() == [0.3, 1]
    with pytest.warns(UserWarning, match="rounding"):
        hv.maximize_linear(square, [0, 1], 1e-12)


@pytest.mark.parametrize(
    ("method", "values", "count"),
    [
        (hv.SubgradientAscent(1), (0.1816578483, 0.1908615294, 0.2007496810), 55),
        (hv.SubgradientAscent(10), (0.1999244142, 0.2024555007, 0.2026422858), 15),
        (hv.SubgradientAscent(100), (0.2022421626, 0.2026360470, 0.2026423673), 10),
        (hv.InfiniteStep(), (17 / 84, 0.2026392962, 0.2026423673), 9),
    ],
)
def test_the_norm_of_integration(method, values, count):
    for cells in (64, 256):
        problem = PROBLEMS["volterra-norm"].build(hv.interval_mesh(cells, grading=2))
        points = iterates(problem, method, 60, 1.0)
        assert [(b - a).norm() <= 1e-8 for a, b in itertools.pairwise(points)].index(True) + 1 == count
    assert [problem.objective(points[k]) for k in (1, 2, 5)] == pytest.approx(values, abs=1e-9)


@pytest.mark.parametrize("method", [None, hv.SubgradientAscent()], ids=repr)
def test_the_scale_of_the_objective_does_not_matter(method):
    base, results = PROBLEMS["volterra-norm"].build(hv.interval_mesh(64)), []
    for factor in (1e-6, 1, 1e6):
        problem = hv.ConvexMaximization(base.objective, factor * base.subgradient, base.feasible_set)
        results.append(hv.solve(problem, method, start=1.0))
    assert len({result.iterations for result in results}) == 1
    assert [(2 * result.objective) ** 0.5 for result in results] == pytest.approx([2 / np.pi] * 3, rel=1e-9)
    assert "stationary" in results[0].message
    assert "maximum" not in str(results[0])


def test_bang_bang():
    problem = PROBLEMS["bang-bang"].build(hv.interval_mesh(3000))
    c, C = problem.subgradient(problem.space.zero()), problem.feasible_set
    found = hv.maximize_linear(C, c, step=10)
    assert 1 / 9 - found.value == pytest.approx(1 / 300, rel=1e-4)
    assert (found.solution - C.maximize(c)).norm() ** 2 == pytest.approx(2 / 30, rel=1e-4)
    problem = PROBLEMS["convex-bang-bang"].build(hv.interval_mesh(20))
    points = iterates(problem, hv.ConditionalGradient(), 5, lambda t: np.sign(0.35 - t))
    assert list(map(problem.objective, points)) == pytest.approx([0.0187917, 0.0226667, 0.0706667, 1 / 6], abs=1e-7)


def test_the_elliptope():
    problem = PROBLEMS["max-cut"].build(5)
    c, C = problem.subgradient(problem.space.zero()), problem.feasible_set
    for step, entries in ((1, (-0.25, 0)), (3, (-0.625, 0.125)), (5, np.cos(np.pi * np.array([0.8, 1.6])))):
        assert hv.maximize_linear(C, c, step=step, anchor=np.eye(5)).solution.matrix[0, 1:3] == pytest.approx(
            entries, abs=1e-10
        )
    assert hv.solve(problem, start=np.eye(5)).objective == pytest.approx((25 + 5 * 5**0.5) / 8)
    entry = PROBLEMS["elliptope"]
    problem = entry.build(3)
    points = iterates(problem, hv.SubgradientAscent(1), 5, entry.start)
    assert list(map(problem.objective, points)) == pytest.approx([1.64, 2.06, 2.38904506, 2.57619794, 3.13853107, 4.5])


@pytest.mark.parametrize(("step", "distance"), [(10, 2.903e-2), (100, 2.759e-3), (1000, 2.745e-4), (1e6, 2.743e-7)])
def test_a_distant_projection_takes_few_eigendecompositions(step, distance):
    # The plain dual iteration takes 14052 at a step of 1000.
    nearest, count = nearest_correlation(np.array([[1, step, 0.6], [step, 1, 0], [0.6, 0, 1]]))
    assert np.linalg.norm(nearest - [[1, 1, 0.3], [1, 1, 0.3], [0.3, 0.3, 1]]) == pytest.approx(distance, rel=2e-3)
    assert count < 100


@given(seeds, st.sampled_from([0.1, 1, 1e3, 1e6]))
def test_elliptope_projection_is_optimal(seed, size):
    H = hv.SymmetricMatrices(12)
    C, z = hv.Elliptope(H), size * H.random(seed)
    X = C.project(z).matrix
    # Optimal if X − Z is a diagonal matrix plus a semidefinite one that annihilates X.
    dual = X - z.matrix
    dual -= np.diag((dual @ X).diagonal())
    assert H.vector(X) in C
    assert max(np.abs(dual @ X).max(), -np.linalg.eigvalsh(dual)[0]) < 1e-7 * size


def test_several_starts_find_the_far_corner():
    problem = hv.ConvexMaximization(lambda x: x.inner(x), lambda x: 2 * x, hv.Box(PLANE, -1, [2, 3]))
    result = hv.multistart(problem, 20)
    assert result.solution.coefficients.tolist() == [2, 3]
    assert min(result.details["objectives"]) == 2


def test_bad_input():
    farthest = lambda C: hv.ConvexMaximization(lambda x: x.inner(x), lambda x: 2 * x, C)
    with pytest.raises(ValueError, match="needs start"):
        hv.solve(farthest(hv.Ball(PLANE)))
    with pytest.raises(ValueError, match=r"subgradient is zero.*another start"):
        hv.solve(farthest(hv.Ball(PLANE)), start=0.0)
    with pytest.raises(ValueError, match=r"unbounded.*finite bounds"):
        hv.solve(farthest(hv.Box(PLANE, lower=0)), start=1.0)
    with pytest.warns(hv.ConvergenceWarning, match="without bound"):
        assert hv.solve(farthest(PLANE), start=1.0).status == "diverged"
    with pytest.raises(ValueError, match="radius="):
        hv.maximize_linear(hv.HalfSpace(PLANE.vector([1, 0]), 1), [1, 0], 1e-3)
    with pytest.raises(ValueError, match="Methods that fit: InfiniteStep"):
        hv.solve(farthest(hv.Ball(PLANE)), hv.Newton(), start=1.0)
