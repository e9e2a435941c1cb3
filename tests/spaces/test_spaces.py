import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from support import Polynomials, seeds, weighted_space

import hilbertvi as hv

MESH = hv.interval_mesh(5, grading=2)
SPACES = [
    hv.Euclidean(4),
    hv.Euclidean(3, gram=[1, 2, 3]),
    weighted_space(5, np.random.default_rng(0)),
    hv.L2(MESH),
    hv.L2(MESH, 3),
    hv.L2(MESH, 2, continuous=True),
    hv.L2(MESH, 1, continuous=True, lumped=True),
    hv.Quadrature(MESH, 3, "lobatto"),
    hv.ProductSpace(hv.L2(MESH, 1), hv.Euclidean(2)),
]


@pytest.mark.parametrize("space", SPACES, ids=repr)
@given(seeds)
def test_inner_product_axioms_and_riesz_map(space, seed):
    x, y, z = (space.random(seed + k) for k in range(3))
    assert x.inner(y) == pytest.approx(y.inner(x))
    assert (2 * x - y).inner(z) == pytest.approx(2 * x.inner(z) - y.inner(z))
    assert abs(x.inner(y)) < x.norm() * y.norm()
    assert space.riesz(x.coefficients).inner(y) == pytest.approx(x.coefficients @ y.coefficients)
    assert (space.riesz(space.dual(x)) - x).norm() < 1e-12 * x.norm()


@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_vectors_pickle_after_the_caches_are_filled(space):
    x = space.riesz(np.ones(space.dim))
    copy = pickle.loads(pickle.dumps(x))
    assert (copy.space.riesz(np.ones(space.dim)) - x).norm() == 0


def test_gram_matrix_defines_the_product():
    space = hv.Euclidean(2, gram=sp.coo_array([[2, 1], [1, 3]]))
    assert space.vector([1, 2]).inner(space.vector([3, -1])) == 5


def test_vectors_are_immutable():
    source = np.ones(2)
    x = hv.Euclidean(2).vector(source)
    source[0] = 5
    with pytest.raises(ValueError, match="read-only"):
        x.coefficients[0] = 2
    assert (np.float64(2) * x).coefficients.tolist() == [2, 2]


def test_a_product_may_hold_spaces_without_arrays():
    P = Polynomials()
    z = hv.ProductSpace(P, hv.Euclidean(1)).vector([P.of(0, 1), [2]])
    p, _ = 3 * z
    assert z.inner(z) == pytest.approx(1 / 3 + 4)
    assert p.inner(P.of(1)) == pytest.approx(1.5)


def test_spaces_built_alike_are_equal_and_others_do_not_mix():
    x = hv.L2(hv.interval_mesh(4)).project(1)
    assert x.inner(hv.L2(hv.interval_mesh(4)).project(2)) == pytest.approx(2)
    for other in (hv.L2(hv.interval_mesh(4, grading=2)), hv.Euclidean(4), hv.Quadrature(hv.interval_mesh(4), 1)):
        with pytest.raises(ValueError, match="different spaces"):
            x + other.zero()
    with pytest.raises(TypeError, match=r"space\.vector"):
        x - np.ones(4)


@pytest.mark.parametrize(
    ("gram", "cause"),
    [
        ([[1, 1], [0, 1]], "not symmetric"),
        ([[1, 2], [2, 1]], "not positive definite"),
        (sp.csr_array([[1, -1], [-1, 1]]), "not positive definite"),
        ([1, 0], "not positive definite"),
        ([1, np.nan], "NaN"),
        (np.eye(3), "shape"),
    ],
)
def test_bad_gram_matrices(gram, cause):
    with pytest.raises(ValueError, match=cause):
        hv.Euclidean(2, gram=gram)
