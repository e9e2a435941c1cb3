"""Mixed, vector and quadrature elements of DOLFINx."""

import basix.ufl
import numpy as np
import pytest
from dolfinx import mesh as meshes
from mpi4py import MPI

import hilbertvi as hv
from hilbertvi.adapters.dolfinx import DolfinxSpace, fem

GRID = meshes.create_unit_square(MPI.COMM_SELF, 3, 2)
SCALAR, RT = (basix.ufl.element(family, "triangle", 1) for family in ("Lagrange", "RT"))
PAIR, TRIPLE = (basix.ufl.element("Lagrange", "triangle", 1, shape=(n,)) for n in (2, 3))
MIXED = basix.ufl.mixed_element([SCALAR, SCALAR])
NESTED = basix.ufl.mixed_element([PAIR, MIXED])
POINTS = basix.ufl.quadrature_element("triangle", degree=2)


def space(element, grid=GRID):
    return fem.functionspace(grid, element)


def condition(V):
    return fem.dirichletbc(fem.Function(V), np.zeros(1, np.int32))


@pytest.mark.parametrize("element", [MIXED, NESTED])
def test_a_box_on_a_mixed_element_bounds_each_part(element):
    H, u = DolfinxSpace(V := space(element)), fem.Function(V)
    u.x.array[:] = -1
    u.x.array[first := np.ravel(V.sub(0).collapse()[1])] = 2
    expected = np.zeros(H.dim)
    expected[first] = 2
    assert hv.Box(H, lower=0).project(H.vector(u)).raw == pytest.approx(expected)


def test_a_box_is_refused_if_one_part_has_no_point_values():
    with pytest.raises(ValueError, match="values at points"):
        hv.Box(DolfinxSpace(space(basix.ufl.mixed_element([SCALAR, RT]))), lower=0)


@pytest.mark.parametrize("own", [SCALAR, PAIR, TRIPLE, MIXED, NESTED, RT])
@pytest.mark.parametrize("other", [SCALAR, PAIR, TRIPLE, MIXED, NESTED, RT])
def test_a_condition_is_taken_only_from_a_space_that_is_built_alike(own, other):
    H, given = DolfinxSpace(space(own)), [condition(space(other))]
    for make in lambda: DolfinxSpace(H.function_space, dirichlet=given), lambda: hv.Box(H, fixed=given):
        if own is other:
            make()
        else:
            with pytest.raises(ValueError, match="another space"):
                make()


def test_a_condition_of_a_quadrature_space_is_refused():
    with pytest.raises(ValueError, match="another space"):
        DolfinxSpace(space(SCALAR), dirichlet=[condition(space(POINTS))])


@pytest.mark.filterwarnings("error")
def test_a_transfer_uses_nothing_that_is_deprecated():
    coarse, fine = (
        DolfinxSpace(space(SCALAR, grid)) for grid in (GRID, meshes.create_unit_square(MPI.COMM_SELF, 5, 5))
    )
    assert (fine.transfer(coarse.vector(lambda x: x[0])) - fine.vector(lambda x: x[0])).norm() < 1e-12
