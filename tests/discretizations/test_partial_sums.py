"""Bounds on an integral in a Quadrature space."""

import pickle

import numpy as np
import pytest
from support import gram_of, nearest_by_slsqp, shuffled

import hilbertvi as hv

RULES = [(1, "gauss"), (3, "gauss"), (2, "trapezoid"), (4, "lobatto")]
MESH = shuffled(hv.interval_mesh(5, grading=1.5), np.random.default_rng(0))


def bounded(H, *bounds, **fixed):
    K = hv.Volterra(H)
    return hv.Preimage(K, hv.Box(K.codomain, *bounds, **fixed))


def tracking(C):
    K = hv.Volterra(C.space)
    return hv.VariationalInequality(0.05 * hv.Identity(C.space) + K.adjoint @ (K - K.codomain.project(1)), C)


@pytest.mark.parametrize("rule", RULES, ids=str)
def test_the_projection_agrees_with_slsqp(rule):
    H = hv.Quadrature(MESH, *rule)
    t, z, C = H.nodes[0], 3 * H.random(1), pickle.loads(pickle.dumps(bounded(H, -0.1, 0.2)))
    sums = (t[:, None] >= t) * gram_of(H).diagonal()
    x = nearest_by_slsqp(z, lambda a: np.append(sums @ a + 0.1, 0.2 - sums @ a))
    assert (C.project(z) - x).norm() < 1e-6 and C.project(z) in C and z not in C


@pytest.mark.parametrize("rule", RULES, ids=str)
@pytest.mark.parametrize(("method", "sign"), [("newton", 1), ("augmented-lagrangian", 1), ("interior-point", -1)])
def test_the_multiplier_is_a_density(rule, method, sign):
    # With u = 0, λ is 2 inside, and has a point mass of 1 at the right end.
    H = hv.Quadrature(MESH, *rule)
    C = hv.Preimage(sign * hv.Volterra(H), hv.Box(H, *((None, 0) if sign > 0 else (0, None))))
    result = hv.solve(hv.VariationalInequality(hv.Identity(H) - H.project(lambda t: 3 - 2 * t), C), method)
    density = sign * result.multipliers.coefficients[np.argsort(H.nodes[0])]
    assert density[1:-1] == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize("H", [hv.L2(MESH), hv.L2(MESH, 1), hv.Quadrature(MESH)], ids=repr)
def test_the_euclidean_geometry_finds_the_same_solution(H):
    K = hv.Volterra(H)
    problem = hv.VariationalInequality(hv.Identity(H) - H.project(1), hv.Preimage(K, hv.Box(K.codomain, upper=0.5)))
    study = hv.refinement_study(lambda mesh: problem, [MESH], "projected-gradient", geometry="euclidean")
    assert study.levels[0].solution.coefficients == pytest.approx(0.5, rel=1e-6)


@pytest.mark.parametrize("rule", RULES[1:], ids=str)
def test_on_a_curved_bound_the_solution_is_its_derivative(rule):
    H = hv.Quadrature(MESH, *rule)
    K, p = hv.Volterra(H), H.points
    curve = lambda t: t + t**p
    for C in bounded(H, None, curve), hv.Preimage(K - H.project(curve), hv.Box(H, upper=0)):
        z = H.interpolate(lambda t: 30 - 20 * t)  # which presses on the bound everywhere
        assert C.project(z).coefficients == pytest.approx(1 + p * H.nodes[0] ** (p - 1), abs=1e-12)


@pytest.mark.parametrize("rule", RULES, ids=str)
def test_bounds_that_jump_or_are_listed(rule):
    H = hv.Quadrature(hv.interval_mesh(512), *rule)
    step = lambda t: np.where(t < 0.51, 0.3, np.where(t < 0.8, 0.6, np.inf))
    for upper in step, step(H.nodes[0]):
        state = hv.Volterra(H)(bounded(H, None, upper).project(H.project(5)))
        assert state(0.45) == pytest.approx(0.3 * 0.45 / 0.51, rel=0.01)
        assert state(0.75) == pytest.approx(0.3 + 0.3 * 0.24 / 0.29, rel=0.01)


def test_the_state_may_be_fixed_at_the_end_and_must_admit_zero_at_the_start():
    H = hv.Quadrature(hv.interval_mesh(5), 3, "lobatto")
    assert bounded(H, fixed={"right": 2}).project(H.zero()).coefficients == pytest.approx(2)
    with pytest.raises(ValueError, match="zero at the left end"):
        bounded(H, 0.1, 1)


def test_a_multiple_of_the_operator_has_the_same_solution():
    H = hv.Quadrature(MESH, 2)
    scaled = hv.Preimage(-2 * hv.Volterra(H), hv.Box(H, lower=-1.2))
    assert (hv.solve(tracking(scaled)).solution - hv.solve(tracking(bounded(H, None, 0.6))).solution).norm() < 1e-6


def test_counts_are_flat():
    meshes = [hv.interval_mesh(n, grading=grading) for n, grading in ((50, 1), (200, 2), (1000, 1), (2000, 2))]
    spaces = [hv.Quadrature(mesh, *rule) for mesh, rule in zip(meshes, RULES, strict=True)]
    counts = [hv.solve(tracking(bounded(H, -0.6, 0.6))).evaluations for H in spaces]
    assert max(counts) <= min(60, 1.5 * min(counts))
