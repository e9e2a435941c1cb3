"""Vector fields, elasticity, contact and friction, against closed forms."""

import math
import pickle

import meshio
import numpy as np
import pytest
import ufl

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS

YOUNG, POISSON = 70e9, 0.33


def turned(mesh, seed):
    """The mesh under a rotation, and that rotation."""
    Q = np.linalg.qr(np.random.default_rng(seed).standard_normal((mesh.dim, mesh.dim)))[0]
    return hv.Mesh(mesh.points @ Q.T, mesh.cells, mesh.boundaries), Q


def test_fields_take_lists_callables_and_none():
    V = hv.H1(hv.rectangle_mesh(4, grading=2), 2, components=2)
    field = lambda x: [x[0] * x[1], 3]
    for u in V.interpolate(field), V.project([lambda x: x[0] * x[1], 3]):
        assert u([[0.3, 0.5, 1], [0.7, 0.1, 1]]) == pytest.approx(np.array([[0.21, 0.05, 1], [3, 3, 3]]))
        assert u.l2_error(field) < 1e-12
    x = hv.solve(hv.VariationalInequality(hv.Identity(V) - V.project([2, 2]), hv.Box(V, upper=[None, 1]))).solution
    assert x.l2_error([2, 1]) < 1e-8
    with pytest.raises(ValueError, match="2 components"):
        V.project([1, 2, 3])
    with pytest.raises(ValueError, match="2 components"):
        V.project(lambda x: x[0])


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".xdmf"])
def test_fields_are_stored_written_and_carried_over(tmp_path, suffix):
    mesh, field = hv.rectangle_mesh(3), lambda x: [x[1], -2 * x[0]]
    u = hv.H1(mesh, components=2).interpolate(field)
    hv.save(tmp_path / "u", u)
    for copy in hv.load(tmp_path / "u"), pickle.loads(pickle.dumps(u)):
        assert (copy - u).norm() == 0 == pytest.approx(copy.l2_error(field), abs=1e-14)
    assert hv.H1(mesh.refined(), 2, components=2).transfer(u).l2_error(field) < 1e-13
    hv.write(path := tmp_path / f"u{suffix}", u=u, p=hv.L2(mesh, components=2).project([1, 2]))
    read = meshio.read(path)
    assert read.point_data["u"] == pytest.approx(read.points[:, [1, 0, 2]] * [1, -2, 0])
    assert (read.cell_data["p"][0] == [1, 2, 0]).all()
    assert hv.read_mesh(path).num_cells == mesh.num_cells


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("mesh", [hv.rectangle_mesh(5, grading=2), hv.box_mesh(2, grading=1.5)], ids=["2D", "3D"])
def test_a_slanted_block_between_walls_has_a_uniform_pressure(mesh, degree):
    mesh, Q = turned(mesh, degree)
    V, strain, gap = hv.H1(mesh, degree, components=mesh.dim), 3e-4, 1e-4
    squeezed = lambda x: list(np.multiply.outer(Q[:, 0], strain * (1 - Q[:, 0] @ x) + gap))
    fixed = {name: squeezed for name in mesh.boundaries if name != "right"}
    for method in None, hv.InteriorPoint():
        contact = hv.Contact(V, "right", gap, fixed=fixed)
        result = hv.solve(hv.VariationalInequality(hv.Elasticity(V, YOUNG, POISSON), contact), method)
        assert result.solution.l2_error(squeezed) < 1e-7 * strain


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("mesh", [hv.rectangle_mesh(5, grading=2), hv.box_mesh(2, grading=1.5)], ids=["2D", "3D"])
def test_the_pressure_on_a_slanted_side_balances_the_load(mesh, degree):
    mesh, Q = turned(mesh, 3)
    V = hv.H1(mesh, degree, components=mesh.dim)
    A = hv.Elasticity(V, YOUNG, 0) + hv.WeakForm(
        V, lambda u, v, n: 1e9 * ufl.dot(u - ufl.dot(u, n) * n, v) * ufl.dx, list(Q[:, 0])
    )
    F = A - V.load(list(5e6 * Q[:, 0]), on="left")
    for method in None, hv.InteriorPoint():
        pressure = hv.solve(hv.VariationalInequality(F, hv.Contact(V, "right", 1e-5)), method).multipliers
        assert pressure.l2_error(5e6) < 1e-5 * 5e6


@pytest.mark.parametrize(("pull", "slip"), [(0.4, 0), (3, 2)])
@pytest.mark.parametrize("mesh", [hv.rectangle_mesh(4, grading=2), hv.box_mesh(2)], ids=["2D", "3D"])
def test_friction_holds_up_to_its_bound(mesh, pull, slip):
    """A body on springs, pulled along the side on which it rubs."""
    mesh, Q = turned(mesh, 5)
    V, way = hv.H1(mesh, components=mesh.dim), Q[:, 1:].sum(axis=1) / math.sqrt(mesh.dim - 1)
    F = hv.Identity(V) - V.load(list(slip * way + Q[:, 0])) - V.load(list((pull - slip) * way), on="left")
    u = hv.solve(hv.VariationalInequality(F, V, nonsmooth=hv.Friction(V, "left", 1))).solution
    assert u.l2_error(list(slip * way + Q[:, 0])) < 1e-7


def test_hertz_in_si_units(tmp_path):
    entry, a = PROBLEMS["hertz"], math.sqrt(4 * 2e6 * 0.1 * (1 - 0.3**2) / (math.pi * 210e9))
    result = hv.solve(entry.build(entry.mesh(24)))
    pressure = result.multipliers
    assert pressure.raw.max() == pytest.approx(2 * 2e6 / (math.pi * a), rel=0.01)
    # The second moment of a half ellipse gives its width.
    moment = pressure.space.nodal_measure() * pressure.raw @ pressure.space.nodes[0] ** 2
    assert 2 * math.sqrt(moment / 1e6) == pytest.approx(a, rel=0.01)
    assert [ax.get_title() for ax in result.plot().axes][:2] == ["Solution", "Contact pressure"]
    assert result.solution.plot(deform=1e3).dataLim.y1 < 0.05


def test_contact_can_be_refined_adaptively():
    def pressed(mesh):
        V = hv.H1(mesh, components=2)
        contact = hv.Contact(V, "bottom", lambda x: 0.1 * (x[0] - 0.5) ** 2, fixed={"top": [0, -0.01]})
        return hv.VariationalInequality(hv.Elasticity(V, 1, 0.3), contact)

    study = hv.adaptive_study(pressed, hv.rectangle_mesh(4), accuracy=2e-3)
    fine = hv.solve(pressed(hv.rectangle_mesh(4).refined(5))).solution
    assert (fine - fine.space.transfer(study.levels[-1].solution)).norm() < 3e-3


@pytest.mark.parametrize("method", [None, "interior-point"])
def test_a_body_that_is_free_to_move_is_told_so(method):
    V = hv.H1(hv.rectangle_mesh(4), components=2)
    F = hv.Elasticity(V, YOUNG, POISSON) - V.load([0, -1e4])
    with pytest.raises(ValueError, match="free to move"):
        hv.solve(hv.VariationalInequality(F, V), method)


def test_a_block_that_can_slide_on_its_floor_is_solved():
    V = hv.H1(hv.rectangle_mesh(4), components=2)
    problem = hv.VariationalInequality(hv.Elasticity(V, YOUNG, 0) - V.load([0, -1e4]), hv.Contact(V, "bottom"))
    with pytest.warns(hv.ConvergenceWarning, match="not unique"):
        result = hv.solve(problem)
    assert result.converged
    assert result.solution([0.5, 1])[1] == pytest.approx(-1e4 / YOUNG / 2, rel=0.02)


def test_bad_solids():
    V = hv.H1(hv.rectangle_mesh(2), components=2)
    for make, message in [
        (lambda: hv.Elasticity(V.spaces[0], 1, 0.3), "components=mesh.dim"),
        (lambda: hv.Elasticity(V, 1, 0.5), "poisson must lie"),
        (lambda: hv.Contact(V, "floor"), "floor"),
        (lambda: hv.Contact(V, "bottom", direction=[0, 0]), "direction is zero"),
        (lambda: hv.Contact(V, "bottom", fixed={"left": [0, -1]}), "passes the obstacle"),
        (lambda: hv.Friction(V, "bottom", -1), "nonnegative"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            make()


def test_the_work_for_a_body_that_rests_on_its_contact_does_not_depend_on_the_mesh():
    entry = PROBLEMS["hertz"]
    counts = [hv.solve(entry.build(entry.mesh(n))).inner_iterations for n in (8, 16, 24)]
    assert max(counts) <= 1.5 * min(counts)


def roller(n):
    """The lower half of a disc of radius 0.01, with evenly spaced nodes on its tread."""
    grid = hv.rectangle_mesh(n)
    radius, angle = 0.01 * (0.3 + 0.7 * grid.points[:, 1]), np.pi * grid.points[:, 0]
    names = {"tread": grid.boundaries["top"], "hub": grid.boundaries["bottom"], "flat": grid.boundaries["left"]}
    return hv.H1(
        hv.Mesh(np.column_stack([radius * np.cos(angle), -radius * np.sin(angle)]), grid.cells, names), components=2
    )


@pytest.mark.parametrize("n", [8, 17, 30, 64])
@pytest.mark.parametrize("lift", [0, 1e-4])
def test_a_body_that_only_the_contact_holds_is_solved_in_one_step(n, lift):
    V = roller(n)
    plane = hv.Contact(V, "tread", lambda x: x[1] + 0.01 + lift, [0, -1], {"hub": [0, None]})
    result = hv.solve(hv.VariationalInequality(hv.Elasticity(V, 2e9, 0.3) - V.load([0, -1e7], on="hub"), plane))
    pressure, hub = result.multipliers, hv.L2(V.mesh.boundary("hub"))
    assert pressure.space.integrate(pressure) == pytest.approx(1e7 * hub.integrate(1), rel=1e-6)
    assert result.iterations == 1 and result.details["newton_steps"] < 12
    with pytest.raises(ValueError, match="pull or tip"):
        hv.solve(hv.VariationalInequality(hv.Elasticity(V, 2e9, 0.3) - V.load([0, 1e7], on="hub"), plane))


@pytest.mark.parametrize("n", [8, 17, 30])
def test_a_round_body_that_can_turn_on_its_own_normals_gets_a_warning(n):
    V = roller(n)
    round_ = hv.Contact(V, "tread", lambda x: x[1] + 0.01, fixed={"flat": [0, None]})
    with pytest.warns(hv.ConvergenceWarning, match="free to move"):
        hv.solve(hv.VariationalInequality(hv.Elasticity(V, 2e9, 0.3) - V.load([0, -1e7], on="tread"), round_))


def test_the_pressure_at_degree_two_in_3d_is_positive_and_balances_the_load():
    V = hv.H1(hv.box_mesh(3), 2, components=3)
    dome = hv.Contact(V, "left", lambda x: (x[1] - 0.5) ** 2 + (x[2] - 0.5) ** 2, fixed={"right": [None, 0, 0]})
    pressure = hv.solve(hv.VariationalInequality(hv.Elasticity(V, 1, 0.3) - V.load([-0.03, 0, 0]), dome)).multipliers
    assert pressure.coefficients.min() > -1e-9 and pressure.space.integrate(pressure) == pytest.approx(0.03)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("degree", [1, 2])
def test_stress_follows_hookes_law_in_each_material(dim, degree):
    grid = (hv.rectangle_mesh if dim == 2 else hv.box_mesh)(2)
    soft = grid.points[grid.cells].mean(axis=1)[:, 0] < 0.5
    mesh, gradient = hv.Mesh(grid.points, grid.cells, regions={"soft": soft, "hard": ~soft}), np.zeros((3, 3))
    gradient[:dim, :dim] = np.random.default_rng(dim).normal(size=(dim, dim))
    u = hv.H1(mesh, degree, components=dim).interpolate(lambda x: list(gradient[:dim, :dim] @ x))
    material, strain = ({"soft": 2.5, "hard": 250}, 0.25), (gradient + gradient.T) / 2  # both of Lamé's constants are 1
    tensor = 2 * strain + np.trace(strain) * np.eye(3)
    entries = tensor[[0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]][: 2 * dim]
    for factor, x in (1, 0.2), (100, 0.7):
        assert hv.stress(u, *material)([x, 0.3, 0.6][:dim]) == pytest.approx(factor * entries)
    principal = np.linalg.eigvalsh(tensor)
    equivalent = np.linalg.norm(principal - np.roll(principal, 1)) / 2**0.5
    assert hv.von_mises(u, *material)([0.2, 0.3, 0.6][:dim]) == pytest.approx(equivalent)


def test_friction_along_a_given_plane_does_not_resist_motion_across_it():
    V = roller(6)
    sinking, sliding = V.interpolate([0, -1]), V.interpolate([1, 0])
    friction, length = hv.Friction(V, "tread", 2, direction=[0, -1]), hv.L2(V.mesh.boundary("tread")).integrate(1)
    assert (friction.value(sinking), friction.value(sliding)) == pytest.approx((0, 2 * length))
