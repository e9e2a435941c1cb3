import numpy as np
import pytest
from hypothesis import given
from support import Polynomials, gram_of, matrix_of, monotone_operator, seeds, weighted_space

import hilbertvi as hv


@given(seeds)
def test_algebra_agrees_with_dense_matrices(seed):
    rng = np.random.default_rng(seed)
    U, V = weighted_space(4, rng), weighted_space(3, rng)
    M, N, (a, b) = gram_of(U), gram_of(V), rng.standard_normal((2, 3, 4))
    left, right = V.random(seed), U.random(seed)
    A = hv.MatrixOperator(U, V, action=a) - 2 * hv.MatrixOperator(U, V, form=b) + hv.LowRank([left], [right])
    dense = a - 2 * np.linalg.solve(N, b) + np.outer(left.coefficients, M @ right.coefficients)
    adjoint = np.linalg.solve(M, dense.T @ N)
    assert matrix_of(A) == pytest.approx(dense)
    assert matrix_of(A.adjoint) == pytest.approx(adjoint)
    assert matrix_of((hv.Identity(U) + A.adjoint @ A).inverse) == pytest.approx(
        np.linalg.inv(np.eye(4) + adjoint @ dense)
    )
    assert A.norm() ** 2 == pytest.approx(np.linalg.eigvals(adjoint @ dense).real.max())


def test_the_norm_is_not_the_largest_eigenvalue():
    space = hv.Euclidean(2)
    assert hv.MatrixOperator(space, space, action=[[0, 2], [0, 0]]).norm() == pytest.approx(2)


def test_structure_survives_so_a_huge_badly_conditioned_operator_inverts():
    # εu + K*Ku = 1 has the solution cosh(t/√ε)/(ε cosh(1/√ε)).
    H, eps = hv.L2(hv.interval_mesh(50_000)), 1e-4
    K = hv.Volterra(H)
    u = (eps * hv.Identity(H) + K.adjoint @ K).inverse(H.project(eps))
    assert u.l2_error(lambda t: np.cosh(100 * t) / np.cosh(100)) < 1e-4


def test_derivatives_follow_the_algebra():
    rng = np.random.default_rng(1)
    H = weighted_space(4, rng)
    A = monotone_operator(H, rng)
    cube = hv.Operator(
        H,
        lambda x: H.vector(x.coefficients**3),
        derivative=lambda x: hv.MatrixOperator(H, H, action=np.diag(3 * x.coefficients**2)),
    )
    assert hv.check_derivative(A @ cube @ (A - H.random(0)) - 2 * cube, H.random(1))
    assert not hv.check_derivative(hv.Operator(H, cube, derivative=lambda x: A), H.random(1))


def test_checks_catch_a_forgotten_riesz_map():
    H = hv.L2(hv.interval_mesh(6, grading=2), 1)
    a = np.random.default_rng(0).standard_normal((H.dim, H.dim))
    assert hv.check_adjoint(hv.MatrixOperator(H, H, action=a))
    transposed = hv.LinearOperator(
        H, H, lambda x: H.vector(a @ x.coefficients), lambda y: H.vector(a.T @ y.coefficients)
    )
    assert "FAILED" in repr(hv.check_adjoint(transposed))
    energy = lambda x: x.inner(x) / 2
    assert hv.check_gradient(energy, lambda x: x, H.random(0))
    assert not hv.check_gradient(energy, lambda x: H.vector(H.dual(x)), H.random(0))


def test_check_monotone_finds_one_smooth_bad_direction():
    H = hv.L2(hv.interval_mesh(500))
    K, one = hv.Volterra(H, codomain=H), H.project(1)
    assert hv.check_monotone(K - K.adjoint, H)
    assert not hv.check_monotone(lambda u: u - 1.1 * u.inner(one) * one, H)


def test_samples_stand_in_for_random_vectors():
    P = Polynomials()
    A, samples = hv.LowRank([P.of(0, 1)], [P.of(1)]), [P.of(1, 2), P.of(0, 0, 1)]
    assert A.norm(samples=samples) == pytest.approx(3**-0.5)
    assert hv.check_adjoint(A, samples=samples)
    with pytest.raises(NotImplementedError, match="samples"):
        A.norm()


def test_bad_operators():
    H = hv.Euclidean(2)
    with pytest.raises(TypeError, match="exactly one"):
        hv.MatrixOperator(H, H)
    with pytest.raises(ValueError, match="singular"):
        _ = hv.MatrixOperator(H, H, form=np.ones((2, 2))).inverse
    with pytest.raises(ValueError, match="cannot compose"):
        hv.Identity(H) @ hv.Identity(hv.Euclidean(3))
