import numpy as np
import pytest
import skfem
from skfem.models import laplace, unit_load

import hilbertvi as hv
from hilbertvi.adapters.skfem import BasisSpace, from_skfem, to_skfem
from hilbertvi.spaces.optional import optional

GRID = hv.rectangle_mesh(4, grading=2)
OURS = hv.Mesh(GRID.points, GRID.cells, GRID.boundaries, {"core": [3, 4, 9]})
MESH = to_skfem(OURS)
BASIS = skfem.Basis(MESH, skfem.ElementTriP1())


def test_regions_go_both_ways():
    assert from_skfem(MESH).regions["core"].tolist() == [3, 4, 9]


def test_dirichlet_in_every_form():
    left, top = BASIS.get_dofs("left"), BASIS.get_dofs("top")
    held = (BASIS.doflocs[0] == 0) | (BASIS.doflocs[1] == 1)
    for dirichlet in (held, {"left": left, "top": top}, [left, top], np.flatnonzero(held).tolist()):
        assert BasisSpace(BASIS, dirichlet=dirichlet).free.tolist() == np.flatnonzero(~held).tolist()


def test_things_of_another_basis_are_refused():
    other, V = skfem.Basis(MESH, skfem.ElementTriP2()), BasisSpace(BASIS)
    for attempt in (
        lambda: V.load(unit_load.assemble(other)),
        lambda: V.operator(laplace.assemble(other)),
        lambda: BasisSpace(BASIS, dirichlet=other.get_dofs()),
    ):
        with pytest.raises(ValueError, match="this basis"):
            attempt()


def test_friction_and_contact_agree_with_our_elements():
    def solved(V, A, load):
        C, friction = hv.Box(V, upper={"top": 0.3}), hv.L1Norm(V, {"right": lambda x: 0.2 + x[1]})
        return hv.solve(hv.VariationalInequality(A - load, C, nonsmooth=friction)).solution

    V, W = BasisSpace(BASIS, "h1", BASIS.get_dofs("left")), hv.H1(OURS, dirichlet="left")
    theirs, ours = solved(V, V.operator(laplace), 3 * V.load(unit_load)), solved(W, hv.EllipticOperator(W), W.load(3))
    assert V.values(theirs) == pytest.approx(ours(BASIS.doflocs), abs=1e-8)
    with pytest.warns(UserWarning, match="For friction"):
        hv.L1Norm(V, unit_load.assemble(BASIS.boundary("right")))


@pytest.mark.parametrize(
    ("mesh", "element"),
    [
        (MESH, skfem.ElementTriMorley()),
        (MESH, skfem.ElementTriMini()),
        (MESH, skfem.ElementTriRT0()),
        (skfem.MeshLine().refined(2), skfem.ElementLineHermite()),
        (skfem.MeshLine().refined(2), skfem.ElementLinePp(3)),
    ],
)
def test_bounds_need_point_values(mesh, element):
    with pytest.raises(ValueError, match="not values at points"):
        hv.Box(BasisSpace(skfem.Basis(mesh, element)), upper=1)


def test_bounds_on_the_vertices_of_a_plate():
    basis = skfem.Basis(MESH, skfem.ElementTriMorley())
    upper = np.where(np.isin(np.arange(basis.N), basis.nodal_dofs), 1, np.inf)
    V = BasisSpace(basis)
    assert V.vector(np.full(V.dim, 2)) not in hv.Box(V, upper=upper)


@pytest.mark.parametrize(
    ("element", "components"),
    [
        (skfem.ElementTriP0(), 1),
        (skfem.ElementTriCR(), 1),
        (skfem.ElementTriDG(skfem.ElementTriP2()), 1),
        (skfem.ElementVector(skfem.ElementTriP2()) * skfem.ElementTriP1(), 3),
    ],
)
def test_lagrange_and_composite_elements(element, components):
    V = BasisSpace(skfem.Basis(MESH, element), "h1")
    ones = hv.Box(V, 1, 1).project(V.zero())
    assert (ones.norm() ** 2, hv.L1Norm(V)(ones)) == pytest.approx((components, components))


def test_an_old_version_is_named():
    with pytest.raises(ImportError, match="skfem 999 or later"):
        optional("skfem", "upgrade", least=(999,))
