import pickle

import numpy as np
import pytest
from hypothesis import given
from support import Polynomials, monotone_operator, seeds, weighted_space

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS

ACTIVE = {1: {1 / 2: 1}, 2: {1 / 3: 0.9, 2 / 3: 0.9}, 3: {1 / 3: 1, 2 / 3: 1}, 4: {1 / 4: 4, 1 / 2: 4, 3 / 4: 4}}
THESIS = {"start": -5, "tol": 0, "atol": 1e-5}
LINE, PLANE = hv.Euclidean(1), hv.Euclidean(2)


def example(i):
    entry = PROBLEMS[f"kono-{i}"]
    problem = entry.build(entry.cells[0])
    return problem, problem.space.vector(entry.solution(entry.cells[0]))


def counts(result):
    return tuple(result.details[name] for name in ("major", "passes", "points"))


def test_example_1_is_the_thesis_exactly():
    result = hv.solve(example(1)[0], hv.OuterApproximation(thesis=True), **THESIS)
    assert counts(result) == (15, 22, 9)
    assert result.solution.coefficients == pytest.approx([0.0003, 1.0], abs=5e-5)


@pytest.mark.parametrize(
    ("i", "inner"),
    [(2, "descent"), pytest.param(3, "descent", marks=pytest.mark.slow), (2, "newton"), (3, "newton"), (4, "newton")],
)
def test_the_other_examples_and_the_bounds_on_their_iterates(i, inner):
    (problem, solution), points = example(i), []
    result = hv.solve(
        problem, hv.OuterApproximation(thesis=True, inner=inner), callback=lambda k, x: points.append(x), **THESIS
    )
    assert 15 <= result.details["major"] <= 18
    assert result.details["passes"] <= 45
    assert (result.solution - solution).norm() <= (3e-2 if i == 4 else 5e-3)
    worst = lambda x: max(problem.feasible_set.maxima(x).values())
    depth = -worst(0 * solution)
    pull = problem.operator(solution) / (30 * depth)
    for k, x in enumerate(points[1:], 1):
        assert worst(x) <= 2.0**-k
        assert 2.0**-k >= depth or (x + pull).norm() ** 2 <= pull.norm() ** 2 + solution.norm() ** 2 + 2 / 30


def test_newton_finishes_what_descent_leaves(monkeypatch):
    monkeypatch.setattr("hilbertvi.solvers.cuts.gap_descent.MAX_DESCENT_STEPS", 20)
    problem, solution = example(4)
    result = hv.solve(problem, hv.OuterApproximation(thesis=True), **THESIS)
    assert 15 <= result.details["major"] <= 18
    assert (result.solution - solution).norm() <= 3e-2


@pytest.mark.parametrize("i", ACTIVE)
@pytest.mark.parametrize("start", [-5, None])
def test_the_default_is_accurate_and_cheap(i, start):
    problem, solution = example(i)
    result = hv.solve(problem, start=start)
    assert (result.solution - solution).norm() <= 1e-8
    assert result.details["qps"] <= 200
    assert np.array(list(result.multipliers.items())) == pytest.approx(np.array(list(ACTIVE[i].items())))


@given(seeds)
def test_inequalities_of_the_gap_function(seed):
    rng = np.random.default_rng(seed)
    H, modulus, alpha = weighted_space(5, rng), 0.5, 0.4
    F, normals = monotone_operator(H, rng, modulus) - 3 * H.random(rng), [H.random(rng) for _ in range(4)]
    wide, narrow = (hv.VariationalInequality(F, hv.Polyhedron(normals[:m], [1] * m)) for m in (2, 4))
    x, solution = narrow.feasible_set.project(H.random(rng)), hv.solve(narrow, tol=1e-11).solution
    d, gap = narrow.feasible_set.project(x - F(x) / alpha) - x, hv.regularized_gap(narrow, x, alpha)
    assert gap >= max(alpha / 2 * d.norm() ** 2, (modulus - alpha / 2) * (x - solution).norm() ** 2) - 1e-10
    assert hv.regularized_gap_gradient(narrow, x, alpha).inner(d) <= -modulus * d.norm() ** 2 + 1e-10
    assert gap <= hv.regularized_gap(wide, x, alpha) + 1e-10
    assert hv.regularized_gap(narrow, solution, alpha) == pytest.approx(0, abs=1e-8)
    plain = hv.VariationalInequality(F.__call__, narrow.feasible_set)
    assert hv.check_gradient(lambda x: hv.regularized_gap(plain, x), lambda x: hv.regularized_gap_gradient(plain, x), x)
    assert (narrow.feasible_set.solve_affine(F.derivative(x), -F(0 * x)) - solution).norm() < 1e-8


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"algorithm": "strongly-monotone", "alpha": 1, "modulus": 1}, (16, 19, 5)),
        ({"algorithm": "strongly-monotone", "alpha": 1, "modulus": 1, "inner": "newton"}, (9, 11, 4)),
        ({"inner": "newton"}, (13, 15, 4)),
    ],
)
@pytest.mark.parametrize("mesh", [hv.interval_mesh(8), hv.interval_mesh(64, grading=2)], ids=repr)
def test_counts_in_l2_are_those_of_an_independent_program(options, expected, mesh):
    method = hv.OuterApproximation(thesis=True, **options)
    assert counts(hv.solve(PROBLEMS["semi-infinite"].build(mesh), method, tol=0, atol=1e-5)) == expected


def test_the_polish_in_l2():
    ((t, force),) = hv.solve(PROBLEMS["semi-infinite"].build(hv.interval_mesh(8))).multipliers.items()
    assert (t, force) == pytest.approx((0.333336, 1.000006), abs=1e-6)


def test_tfi3():
    result = hv.solve(PROBLEMS["tfi3"].build(3))
    assert result.objective == pytest.approx(4.3011837737, abs=1e-8)
    assert list(result.multipliers) == pytest.approx([0.10606, 1], abs=1e-5)


@pytest.mark.parametrize("n", [1, 3, 6, 8])
def test_best_uniform_approximation(n):
    # By Chebyshev's theorem, tⁿ is 2^(1 − n) from the polynomials of lower degree.
    H, powers = hv.Euclidean(n + 1), np.arange(n)
    sides = [
        hv.SemiInfinite(
            H,
            lambda x, t, s=s: s * (t**powers @ x.coefficients[:n] - t**n) - x.coefficients[n],
            lambda x, t, s=s: H.vector(np.append(s * t**powers, -1)),
            (-1, 1),
        )
        for s in (1, -1)
    ]
    cost = H.vector(np.eye(n + 1)[n])
    result = hv.solve(hv.VariationalInequality(lambda x: cost, hv.Intersection(*sides)))
    *coefficients, value = result.solution.coefficients
    t = np.linspace(-1, 1, 20001)
    assert value == pytest.approx(2.0 ** (1 - n), abs=1e-7)
    assert np.abs(np.polyval(coefficients[::-1], t) - t**n).max() <= value + 1e-7


def lens(**options):
    """Points within √2 of every (t, 0), which is convex and not linear."""
    away = lambda x, t: x - PLANE.vector([t, 0])
    return hv.SemiInfinite(
        PLANE, lambda x, t: away(x, t).norm() ** 2 - 2, lambda x, t: 2 * away(x, t), (-1, 1), **options
    )


@pytest.mark.parametrize("method", [None, hv.FSPA(), hv.CuttingPlanes()], ids=repr)
@pytest.mark.parametrize("maximizer", [None, lambda x: [-1, 1]])
def test_a_convex_constraint(method, maximizer):
    problem = hv.VariationalInequality(lambda x: x - PLANE.vector([0.2, 3]), lens(maximizer=maximizer))
    result = hv.solve(problem, method, tol=1e-6)
    assert result.solution.coefficients == pytest.approx([0, 1], abs=1e-5)
    assert result.multipliers == pytest.approx({-1: 0.55, 1: 0.45}, abs=1e-4)


def test_with_a_box():
    C = hv.Intersection(lens(), hv.Box(PLANE, lower=[0.2, -np.inf]))
    result = hv.solve(hv.VariationalInequality(lambda x: x - PLANE.vector([0, 3]), C))
    assert result.solution.coefficients == pytest.approx([0.2, 0.56**0.5])


def test_a_rectangle_of_indices_and_its_picture():
    H = hv.Euclidean(3)
    unit = lambda t: H.vector([np.cos(t[0]) * np.cos(t[1]), np.sin(t[0]) * np.cos(t[1]), np.sin(t[1])])
    C = hv.SemiInfinite(H, lambda x, t: unit(t).inner(x) - 1, lambda x, t: unit(t), ((0, 3), (-1, 1)))
    result = hv.solve(hv.VariationalInequality(lambda x: x - 3 * unit((1.234, 0.567)), C))
    assert (result.solution - unit((1.234, 0.567))).norm() < 1e-8
    assert result.plot().axes[1].lines[0].get_xydata()[0] == pytest.approx([1.234, 0.567])
    assert list(pickle.loads(pickle.dumps(result)).multipliers.values()) == pytest.approx([2])


def test_polynomials_in_dictionaries():
    # ∫u·(1 + ts) ≤ 1 binds at t = 1.
    P = Polynomials()
    C = hv.SemiInfinite(P, lambda u, t: u.inner(P.of(1, t)) - 1, lambda u, t: P.of(1, t))
    assert (hv.solve(hv.VariationalInequality(lambda u: u - P.of(3), C)).solution - P.of(1.5, -1.5)).norm() < 1e-7


def test_every_local_maximum_is_refined():
    # On the grid, the broad peak is the higher.
    g = lambda x, t: max(1 - (t - 0.2) ** 2, 1.1 - 1e4 * (t - 0.705) ** 2)
    assert next(iter(hv.SemiInfinite(LINE, g, g).maxima(LINE.zero()).items())) == pytest.approx((0.705, 1.1))


def test_bad_input():
    def solved(g, slope, F=lambda x: x):
        C = hv.SemiInfinite(LINE, lambda x, t: g(x.coefficients[0], t), lambda x, t: LINE.vector([slope(t)]))
        return hv.solve(hv.VariationalInequality(F, C))

    with pytest.raises(ValueError, match="set is empty"):
        solved(lambda x, t: (2 * t - 1) * x + 1, lambda t: 2 * t - 1)
    with pytest.warns(hv.ConvergenceWarning, match="unbounded"):
        assert solved(lambda x, t: x - t, lambda t: 1, lambda x: LINE.vector([1])).status == "diverged"
    with pytest.raises(ValueError, match=r"returned nan.*t = 0\.5"):
        solved(lambda x, t: x if t < 0.5 else np.nan, lambda t: 1)
    with pytest.raises(ValueError, match="reversed"):
        hv.SemiInfinite(LINE, min, min, (1, 0))
    with pytest.raises(ValueError, match="not strictly feasible"):
        lens(slater_point=[0, 2])
    with pytest.raises(ValueError, match="needs modulus"):
        hv.solve(example(1)[0], hv.OuterApproximation(algorithm="strongly-monotone"))
