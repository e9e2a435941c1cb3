"""Bounds hold at the nodes, and what a function does between them is reported."""

import numpy as np
import pytest

import hilbertvi as hv


def test_an_overshoot_between_the_nodes_is_reported_with_its_size():
    H = hv.L2(hv.box_mesh(2), 2, continuous=True)
    C, target = hv.Box(H, lower=0), H.project(-1)
    with pytest.warns(UserWarning, match="passes a bound"):
        C.project(target)
    with pytest.warns(hv.ConvergenceWarning, match="passes a bound"):
        result = hv.solve(hv.VariationalInequality(hv.Identity(H) - target, C))
    lowest = result.solution(np.random.default_rng(0).random((3, 20_000))).min()
    assert result.details["overshoot"] == pytest.approx(-lowest, rel=0.1)


def test_quadratic_bounds_say_that_they_hold_at_the_nodes():
    H = hv.L2(hv.interval_mesh(1), 2)
    with pytest.warns(hv.ConvergenceWarning, match="passes a bound by 0.125"):
        result = hv.solve(hv.VariationalInequality(hv.Identity(H) - H.vector([0, 0, 1]), hv.Box(H, lower=0)))
    assert result.solution(0.25) == pytest.approx(-1 / 8)
    assert "nodes only" in str(result)
