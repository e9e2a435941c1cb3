"""An F that is inexact ends with a message on its cause, and on the accuracy that it allows."""

import re
import warnings

import numpy as np
import pytest

import hilbertvi as hv


def in_single_precision(cells):
    H = hv.L2(hv.interval_mesh(cells, grading=2))
    t = H.nodes.ravel().astype(np.float32)

    def F(u):
        values = u.coefficients.astype(np.float32)
        return H.vector(values + np.sinh(values) - 3 * np.sin(6 * t))

    return hv.VariationalInequality(F, hv.Ball(H, 0.5))


@pytest.mark.parametrize("method", [None, "extragradient"])
@pytest.mark.parametrize("tol", [1e-8, 1e-12])
def test_single_precision(method, tol):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hv.ConvergenceWarning)
        results = [hv.solve(in_single_precision(cells), method, tol=tol) for cells in (16, 256, 4096)]
    for result in results:
        assert "single precision" in result.message
        assert result.iterations <= 75
        assert not result.converged or tol > 1e-10
    advised = float(re.search(r"tol=(\S+),", results[-1].message)[1])
    assert 1e-7 <= advised <= 1e-5
    assert hv.solve(in_single_precision(256), method, tol=advised).converged


@pytest.mark.parametrize("method", [None, "extragradient", hv.ProjectedGradient(step=lambda k: 1 / (k + 1))], ids=repr)
@pytest.mark.parametrize("size", [1e-1, 1e-4])
@pytest.mark.parametrize("dim", [1, 30])
def test_random_noise(method, size, dim):
    H, rng = hv.Euclidean(dim), np.random.default_rng(0)
    F = lambda x: x - H.vector(1 + size * rng.standard_normal(dim))
    with pytest.warns(hv.ConvergenceWarning, match="F is noisy"):
        result = hv.solve(hv.VariationalInequality(F, H), method, max_iterations=300)
    assert size / 100 < float(re.search(r"accuracy of about (\S+)\.", result.message)[1]) <= min(100 * size, 1)
