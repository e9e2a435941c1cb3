"""What SuperLU and CHOLMOD do when memory runs out, or when the program has set their options."""

import numpy as np
import pytest
import scipy.sparse as sp

from hilbertvi.spaces.linalg import superlu
from hilbertvi.spaces.linalg.factorization import Factorization, SingularMatrixError
from hilbertvi.spaces.linalg.least_change import LeastChange

LINE = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(50, 50))
LAPLACIAN = sp.csr_array(sp.kronsum(LINE, LINE))


def raising(error):
    def call(*arguments, **options):
        raise error

    return call


@pytest.mark.parametrize(
    "options", [{"supernodal": 0}, {"supernodal": 1}, {"nmethods": 1}, {"dbound": 10.0}, {"unknown": 1}], ids=str
)
def test_the_programs_cholmod_options_are_neither_used_nor_changed(monkeypatch, options):
    cholmod = pytest.importorskip("cvxopt.cholmod")
    monkeypatch.setattr(cholmod, "options", theirs := dict(options))
    x = np.random.default_rng(0).random(2500)
    assert Factorization(LAPLACIAN, definite=True).solve(LAPLACIAN @ x) == pytest.approx(x)
    with pytest.raises(SingularMatrixError):
        Factorization(LAPLACIAN - sp.eye_array(2500), definite=True)
    assert cholmod.options is theirs and theirs == options


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc() at line 173 in file memory.c"),
        RuntimeError("Malloc fails for A[] at line 1 in file colamd.c"),
        SystemError("gstrf was called with invalid arguments"),
    ],
)
def test_superlu_out_of_memory_is_not_a_singular_matrix(monkeypatch, error):
    monkeypatch.setattr(superlu, "splu", raising(error))
    for factorize in Factorization, lambda matrix: LeastChange(matrix, 0, 1e-8):
        with pytest.raises(MemoryError, match="2500 rows"):
            factorize(LAPLACIAN)


def test_an_exactly_singular_matrix_is_still_called_so():
    with pytest.raises(SingularMatrixError):
        superlu.SparseLU(sp.csc_array(np.ones((2, 2))))
