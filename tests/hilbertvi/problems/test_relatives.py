"""Inclusions, and inequalities over fixed points and over solutions."""

import numpy as np
import pytest

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS

VI = hv.VariationalInequality
E = hv.Euclidean(3)
A = E.vector([3, 2, 1])
TO_A = hv.Identity(E) - A
BALL, BOX = hv.Ball(E), hv.Box(E, 0, 1)
SKEW = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 0.0]])


def times(matrix):
    return lambda x: E.vector(matrix @ x.coefficients)


def fixed(T):
    return hv.FixedPoints(E, T)


def resolvent(x, step):
    return E.vector(np.linalg.solve(np.eye(3) + step * SKEW, x.coefficients))


AXIS = fixed(times(SKEW + np.diag([0, 0, 1])))  # of a quarter turn
LINE = hv.Inclusion(lambda x: E.vector([1, 1, 0]), resolvent, space=E)  # solved by (−1, 1, s)


@pytest.mark.parametrize(
    ("problem", "method", "solution"),
    [
        (LINE, None, [-1, 1, 0]),
        (hv.Inclusion(TO_A, resolvent), None, [2.5, -0.5, 1]),
        (hv.Inclusion(TO_A, resolvent), "forward-backward-forward", [2.5, -0.5, 1]),
        (hv.Inclusion(TO_A, resolvent), "fspa", [2.5, -0.5, 1]),
        (VI(TO_A, AXIS), None, [0, 0, 1]),
        (VI(TO_A, fixed(lambda x: x / 2)), None, [0, 0, 0]),
        (VI(TO_A, fixed(times(np.diag([0, 1 - 1e-6, 1])))), None, [0, 0, 1]),
        (VI(lambda x: 1e9 * A, fixed(BALL.project)), None, -A.coefficients / 14**0.5),
        (VI(TO_A, fixed(BALL.project)), "cutting-planes", A.coefficients / 14**0.5),
        (VI(TO_A, AXIS, nonsmooth=hv.L1Norm(E, 0.25)), None, [0, 0, 0.75]),
        (VI(TO_A, hv.Solutions(LINE)), None, [-1, 1, 1]),
        (VI(TO_A, hv.Solutions(VI(lambda x: E.vector([1e-9, 1e-16, 0]), BOX))), None, [0, 0, 1]),
        (VI(TO_A, hv.Intersection(AXIS, hv.Solutions(VI(times(SKEW), BALL)), hv.Box(E, -1, 0.5))), None, [0, 0, 0.5]),
    ],
)
def test_the_known_solution_is_found(problem, method, solution):
    result = hv.solve(problem, method, start=[0, 0, 0.2], tol=1e-5)  # a fixed point of most, and no solution
    assert result.converged and (result.solution - E.vector(solution)).norm() < 1e-4


@pytest.mark.parametrize("name", ["viscosity", "bilevel"])
def test_the_catalogues_problems_converge_at_flat_counts(name):
    entry = PROBLEMS[name]
    coarse, fine = (hv.solve(entry.build(hv.interval_mesh(n, grading=2)), tol=1e-6) for n in (64, 4096))
    assert coarse.converged and fine.converged and fine.evaluations < 1.5 * coarse.evaluations
    assert fine.solution.l2_error(entry.solution()) < coarse.solution.l2_error(entry.solution()) / 60


@pytest.mark.parametrize("method", [None, "cutting-planes"])
@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (VI(TO_A, fixed(lambda x: A - 1.5 * x)), "T is not nonexpansive"),
        (VI(TO_A, fixed(lambda x: x + A)), "seems to be empty"),
        (VI(lambda x: A, AXIS), "leads to infinity"),
        (VI(TO_A, hv.Solutions(VI(lambda x: -x, BOX))), "not monotone"),
        (VI(TO_A, fixed(times(np.diag([0, 1 - 1e-12, 1])))), "Loosen tol|Raise max_iterations"),
    ],
)
def test_a_problem_that_cannot_be_solved_says_why(problem, words, method):
    with pytest.warns(hv.ConvergenceWarning, match=words):
        assert not hv.solve(problem, method, tol=1e-4, max_iterations=15).converged


@pytest.mark.parametrize("other", [hv.Box(E, 2, 3), fixed(hv.Box(E, 2, 3).project)])
def test_sets_with_no_common_point_are_reported(other):
    with pytest.warns(hv.ConvergenceWarning, match="feasible set is empty"):
        assert not hv.solve(VI(TO_A, hv.Intersection(fixed(BALL.project), other))).converged


@pytest.mark.parametrize("C", [AXIS, hv.Solutions(VI(times(SKEW), BALL))])
def test_a_cut_separates_the_point_from_the_set(C):
    inside, cut = [E.vector([0, 0, s]) for s in (-1, 0, 1)], C.cut(A)
    assert A not in C and A not in cut and not C.offers("project")
    assert all(x in C and x in cut and C.cut(x) is None for x in inside)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: hv.Inclusion(TO_A, lambda x, step: hv.Euclidean(2).zero()), ValueError, "resolvent returns must lie"),
        (lambda: hv.Inclusion(TO_A, lambda x, step: resolvent(x, 1)), ValueError, "second argument"),
        (lambda: hv.Inclusion(TO_A, lambda x, step: x / (1 - step / 2)), ValueError, "not firmly nonexpansive"),
        (lambda: hv.Inclusion(lambda x: x, resolvent), TypeError, "Give space="),
        (lambda: VI(TO_A, fixed(lambda x: hv.Euclidean(2).zero())), ValueError, "T returns must lie"),
        (lambda: VI(TO_A, fixed(lambda x: x.coefficients)), TypeError, "T returns must be a vector"),
        (lambda: VI(TO_A, hv.Solutions(VI(TO_A, AXIS))), ValueError, "needs the projection"),
        (lambda: VI(lambda x: x, hv.ProductSet(AXIS, BOX)), ValueError, "one T for the whole space"),
    ],
)
def test_bad_input_is_refused_by_name(make, error, words):
    with pytest.raises(error, match=words):
        hv.solve(make())


@pytest.mark.filterwarnings("ignore::hilbertvi.ConvergenceWarning")
@pytest.mark.parametrize("least", [1e-9, 1e-11])
@pytest.mark.parametrize("seed", range(3))
def test_a_flat_direction_of_f_among_the_fixed_points_does_not_pass_for_rounding(seed, least):
    H, Q = hv.Euclidean(4), np.linalg.qr(np.random.default_rng(seed).standard_normal((4, 4)))[0]
    F = lambda x: H.vector(Q @ ([1, least, 1, 1] * (Q.T @ x.coefficients - 1)))
    T = lambda x: H.vector(Q @ ([1, 1, 1, 0.5] * (Q.T @ x.coefficients)))
    result = hv.solve(hv.VariationalInequality(F, hv.FixedPoints(H, T)))
    assert not result.converged or (result.solution - H.vector(Q @ [1, 1, 1, 0])).norm() < 1e-5
