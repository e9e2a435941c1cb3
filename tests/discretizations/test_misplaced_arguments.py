"""Vectors inside a form, and points with a coordinate too many."""

import numpy as np
import pytest
import ufl

import hilbertvi as hv

V = hv.H1(hv.rectangle_mesh(2))
K, FIELD = V.interpolate(lambda x: x[0] + 2 * x[1]), hv.H1(V.mesh, components=2).interpolate([1, 2])


@pytest.mark.parametrize(
    "integrand",
    [
        lambda u: K * u,
        lambda u: u * K,
        lambda u: u - K,
        lambda u: K + u,
        lambda u: u / K,
        lambda u: K / u,
        lambda u: K**2 * u,
        lambda u: K,
        lambda u: K.dx(0) * u,
        lambda u: ufl.exp(K) * u,
        lambda u: ufl.max_value(u, K),
        lambda u: ufl.inner(ufl.grad(K), ufl.grad(u)),
        lambda u: ufl.dot(FIELD, ufl.grad(u)),
        lambda u: FIELD[0] * u,
    ],
)
def test_a_vector_inside_a_form_is_to_be_passed_as_data(integrand):
    with pytest.raises(TypeError, match="Pass it as data"):
        hv.Functional(V, lambda u: integrand(u) * ufl.dx)


def test_a_vector_is_not_blamed_for_another_mistake():
    with pytest.raises(ValueError, match="Check its shapes"):
        hv.Functional(V, lambda u, k=K: (k.norm() * u + ufl.grad(u)) * ufl.dx)


def test_a_plane_point_may_have_a_third_coordinate_of_zero():
    assert K([0.1, 0.2, 0]) == pytest.approx(0.5)
    assert FIELD([0.1, 0.2, 0]) == pytest.approx([1, 2])
    assert K([[0, 0.5, 1, 1], [0, 0, 0, 1], np.zeros(4)]) == pytest.approx([0, 0.5, 1, 3])
    with pytest.raises(ValueError, match="the mesh is 2D"):
        K([0.1, 0.2, 0.3])
    with pytest.raises(ValueError, match="transpose"):
        K([[1, 1], [0.5, 0.5], [0, 0]])
