"""Vectors are not arrays, and a space keeps its solver."""

import numpy as np
import pytest

import hilbertvi as hv
from hilbertvi.spaces.linalg import factorization


def _distance_to_a_ramp():
    H = hv.L2(hv.interval_mesh(16, grading=2))
    u = H.project(lambda t: t)
    return H, u, lambda v: (v - u).norm() ** 2 / 2


def test_the_mass_matrix_is_factorised_once(monkeypatch):
    calls, original = [], factorization._factorize
    monkeypatch.setattr(factorization, "_factorize", lambda *arguments: calls.append(0) or original(*arguments))
    H = hv.L2(hv.rectangle_mesh(8), 1, continuous=True)
    for k in range(5):
        assert H.load(k).l2_error(k) < 1e-12
    assert len(calls) == 1


@pytest.mark.parametrize(
    "use", [np.sin, np.sum, np.linalg.norm, abs, lambda u: np.maximum(u, 0), lambda u: u**2, lambda u: u[0]]
)
def test_a_vector_used_as_an_array_names_the_remedy(use):
    with pytest.raises(TypeError, match=r"not an array.*pointwise"):
        use(_distance_to_a_ramp()[1])
