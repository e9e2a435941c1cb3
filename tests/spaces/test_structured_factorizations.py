"""The factorisations that serve many matrices of one structure, against dense solves."""

import numpy as np
import pytest
import scipy.sparse as sp

from hilbertvi.spaces.linalg import paired, semiseparable
from hilbertvi.spaces.linalg.semiseparable import Semiseparable


@pytest.mark.parametrize("threshold", [0, np.inf], ids=["compiled", "superlu"])
def test_paired_unknowns_with_zeros_on_the_diagonal(monkeypatch, threshold):
    monkeypatch.setattr("hilbertvi.spaces.compiled.loop.WORTH_COMPILING", threshold)
    rng, n = np.random.default_rng(0), 120
    links = sp.block_diag([sp.random_array((n // 2, n // 2), density=0.05, rng=rng) for _ in range(2)])
    A = sp.diags_array(links.sum(axis=1) + 1) - links
    pattern, order = None, np.arange(2 * n).reshape(2, n).T.ravel()
    for _ in range(2):
        barrier = sp.diags_array(10 ** rng.uniform(-6, 6, n))
        matrix = sp.block_array([[barrier, A.T], [A, None]], format="csr")[order][:, order]
        pattern, x = pattern or paired.PairedPattern(matrix, dim=2), rng.standard_normal(2 * n)
        assert pattern.fits(matrix)
        assert pattern.solver(matrix)(matrix @ x) == pytest.approx(x, abs=1e-7)


@pytest.mark.parametrize("size", [1, 50, 400])
@pytest.mark.parametrize("skew", [0, 1])
def test_a_semiseparable_matrix_takes_any_diagonal(size, skew):
    rng, t = np.random.default_rng(0), np.linspace(0, 1, size)
    matrix = (1 / (1 + 5 * abs(t[:, None] - t)) + skew * np.sign(t[:, None] - t)) / size
    compressed = Semiseparable.of(size, matrix.__matmul__, matrix.T.__matmul__)
    for diagonal in np.zeros(size), 10 ** rng.uniform(-12, 12, size):
        b = rng.standard_normal(size)
        expected = np.linalg.solve(matrix + np.diag(diagonal), b)
        assert compressed.solver(diagonal)(b) == pytest.approx(expected, abs=1e-6 * abs(expected).max())


def test_a_random_matrix_is_not_semiseparable(monkeypatch):
    monkeypatch.setattr(semiseparable, "SAMPLES", (96,))
    matrix = np.random.default_rng(0).standard_normal((200, 200)) / 30
    assert Semiseparable.of(200, matrix.__matmul__, matrix.T.__matmul__) is None
