"""Contact between two bodies, as bounds on sparse rows."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from two_bodies import GAP, apart, at, curved, pressed, stacked

import hilbertvi as hv


@pytest.mark.parametrize(
    ("dim", "below", "above", "kind", "floats"),
    [(2, 8, 8, "nodes", False), (2, 7, 5, "dual mortar", True), (2, 5, 7, "mortar", False), (3, 3, 3, "mortar", True)],
)
def test_blocks_pass_a_uniform_pressure_on(dim, below, above, kind, floats):
    # With no lateral strain, 0.01 over a height of 2 is a stress of 5. The 3D rows are only nearly consistent.
    problem = pressed(dim, below, above, kind, floats=floats, poisson=0)
    result = hv.solve(problem)
    assert result.converged and result.stages == ("active-set-newton",)
    forces = result.multipliers[1].coefficients * apart(problem.space, kind, below, above)[1]
    assert forces.sum() == pytest.approx(5, rel=1e-7 if dim == 2 or floats else 1e-2)
    if dim == 2:
        assert result.solution([0.3, 0.9])[1] == pytest.approx(-0.0045)


@pytest.mark.parametrize(("below", "above", "kind"), [(9, 6, "nodes"), (7, 9, "mortar")])
def test_partial_contact_meets_the_optimality_conditions(below, above, kind):
    problem = pressed(2, below, above, kind, curved, floats=True)
    V, (box, rows), result = problem.space, problem.feasible_set.sets, hv.solve(problem)
    u, (reaction, forces) = result.solution, result.multipliers
    room = rows.target.upper_values - rows.operator(u).coefficients
    assert result.iterations == 1 and room.min() > -1e-14 and forces.coefficients.min() > -1e-7
    assert 0 < (room < 1e-12).sum() < len(room) and np.abs(room * forces.coefficients).max() < 1e-9
    assert (problem.operator(u) + reaction + rows.operator.adjoint(forces)).norm() < 1e-7
    assert np.abs(V.dual(reaction)[box.lower_values < box.upper_values]).max() < 1e-7


def test_multigrid_works_across_the_contact():
    small, large = (hv.solve(pressed(2, 3 * n, 4 * n, "nodes", curved, floats=True)) for n in (4, 12))
    assert 5 < small.inner_iterations < 25 and large.inner_iterations < 25


def test_a_body_that_is_pulled_off_the_other_is_refused():
    V = hv.H1(stacked(2, 3, 4), components=2)
    C = hv.Intersection(hv.Box(V, fixed={at(1, 0): [0, 0]}), apart(V, "nodes", 3, 4)[0])
    with pytest.raises(ValueError, match="no solution"):
        hv.solve(hv.VariationalInequality(hv.Elasticity(V, 1, 0.3) - V.load([0, 1], on=at(1, 2 + GAP)), C))


def test_a_body_that_can_slide_does_not_drift():
    V = hv.H1(stacked(2, 16, 20), components=2)
    C = hv.Intersection(hv.Box(V, fixed={at(1, 0): [0, 0]}), apart(V, "mortar", 16, 20)[0])
    with pytest.warns(hv.ConvergenceWarning, match="free to move"):
        result = hv.solve(hv.VariationalInequality(hv.Elasticity(V, 1e3, 0) - V.load([0, -5], on=at(1, 2 + GAP)), C))
    assert result.iterations == 1 and result.solution([0.5, 2 + GAP]) == pytest.approx([0, -0.011], abs=1e-9)


def test_the_projection_is_that_of_a_qp_solver():
    V = hv.H1(stacked(2, 2, 3), components=2)
    C, z = pickle.loads(pickle.dumps(apart(V, "mortar", 2, 3)[0])), V.interpolate([0, lambda x: x[0] * (2 - x[1] ** 3)])
    nearest = hv.solve(hv.VariationalInequality(hv.Identity(V) - z, C), hv.SequentialQP()).solution
    assert z not in C and (C.project(z) - nearest).norm() < 1e-8


def test_rows_with_no_pivots_of_their_own_are_left_to_the_qp_solver():
    V, Y = hv.H1(hv.rectangle_mesh(2)), hv.Euclidean(2)
    twice = hv.MatrixOperator(V, Y, action=sp.eye_array(V.dim, format="csr")[[4, 4]])
    result = hv.solve(hv.VariationalInequality(hv.Identity(V), hv.Preimage(twice, hv.Box(Y, lower=[1, 2]))))
    assert result.stages == ("sequential-qp",) and result.solution.coefficients[4] == pytest.approx(2)
