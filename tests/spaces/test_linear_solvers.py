"""A user's own linear solver."""

import contextlib

import numpy as np
import pytest
from scipy.sparse.linalg import splu

import hilbertvi as hv

V = hv.H1(hv.rectangle_mesh(24, grading=1.5), dirichlet=True)


LOAD = V.load(lambda x: 60 * np.sin(7 * x[0]))


def solved(C=None, method=None, operator=hv.EllipticOperator, norm=None):
    term = norm and norm(V, 5)
    return hv.solve(hv.VariationalInequality(operator(V) - LOAD, C or hv.Box(V, -0.2, 0.3), nonsmooth=term), method)


class Scaled(hv.LinearStrategy):
    """Right only if the factor is one."""

    def __init__(self, factor):
        self.factor, self.systems = factor, 0

    def prepare(self, system):
        self.systems += 1
        factors = splu(system.matrix.tocsc())
        return lambda rhs, rtol, atol: (self.factor * factors.solve(rhs), 1)


@pytest.mark.parametrize("factor", [1, 0, 2, np.nan])
def test_a_users_linear_solver_is_used_and_checked(factor):
    unused = contextlib.nullcontext() if factor == 1 else pytest.warns(UserWarning, match="solved no system: its resid")
    with unused, hv.prefer_linear_solver(strategy := Scaled(factor)):
        result = solved()
    assert strategy.systems > 0
    assert (result.solution - solved().solution).norm() < 1e-8
    assert ("linear_fallbacks" in result.details) == (factor != 1)
