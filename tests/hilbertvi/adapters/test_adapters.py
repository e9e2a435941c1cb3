import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from scipy.sparse.linalg import aslinearoperator, svds
from skfem.models import laplace, mass
from support import gram_of, matrix_of

import hilbertvi as hv
from hilbertvi.adapters.scipy import ScipyProblem, linear_operator
from hilbertvi.adapters.skfem import BasisSpace, from_skfem, to_skfem
from hilbertvi.catalogue import PROBLEMS, obstacles


@pytest.mark.parametrize(
    "convert",
    [np.array, aslinearoperator, sp.coo_matrix, sp.csc_array, sp.dia_array, sp.lil_matrix, sp.dok_array, sp.bsr_array],
)
def test_matrices_from_anywhere(convert):
    V = hv.H1(hv.interval_mesh(12, grading=2), dirichlet=True)
    A, f = hv.EllipticOperator(V, advection=2), V.load(8)
    reference = hv.solve(hv.VariationalInequality(A - f, hv.Box(V, upper=0.5))).solution
    H = hv.Euclidean(V.dim, gram=convert(gram_of(V)))
    B = hv.MatrixOperator(H, H, form=convert(gram_of(V) @ matrix_of(A)))
    result = hv.solve(hv.VariationalInequality(0.5 * B + 0.5 * B - H.riesz(V.dual(f)), hv.Box(H, upper=0.5)))
    assert result.solution.coefficients == pytest.approx(reference.coefficients, abs=1e-7)
    assert hv.check_adjoint(B)
    with pytest.raises(ValueError, match="shape"):
        hv.Euclidean(3, gram=convert(np.eye(4)))


@pytest.mark.parametrize("cells", [32, 160])
def test_scikit_fem_agrees_with_our_elements_and_gets_multigrid(cells):
    mesh = PROBLEMS["hemisphere"].mesh(cells)
    basis = skfem.Basis(to_skfem(mesh), skfem.ElementTriP1())
    V, rim = BasisSpace(basis, "h1"), np.isin(np.arange(basis.N), basis.get_dofs())
    values = obstacles.membrane(basis.doflocs)
    C = hv.Box(V, np.where(rim, values, obstacles.dome(basis.doflocs)), np.where(rim, values, np.inf))
    result = hv.solve(hv.VariationalInequality(V.operator(laplace), C))
    assert np.abs(V.values(result.solution) - hv.solve(obstacles.hemisphere(mesh)).solution(basis.doflocs)).max() < 1e-8
    assert result.details["newton_steps"] <= 6


def test_scikit_fem_loads_and_dirichlet_conditions():
    basis = skfem.Basis(skfem.MeshQuad().refined(2).with_defaults(), skfem.ElementQuad2())
    V = BasisSpace(basis, laplace, dirichlet=basis.get_dofs("left"))
    x = basis.doflocs[0]
    assert V.values(V.load(skfem.LinearForm(lambda v, w: v))) == pytest.approx(x - x**2 / 2)
    assert V.operator(mass).norm() == pytest.approx(4 / np.pi**2, rel=1e-4)


@pytest.mark.parametrize("mesh", [hv.interval_mesh(3), hv.rectangle_mesh(3, grading=2), hv.box_mesh(2)], ids=repr)
def test_meshes_go_both_ways(mesh):
    assert from_skfem(to_skfem(mesh)) == mesh


def test_a_scipy_operator_has_the_transpose():
    K = hv.Volterra(hv.L2(hv.interval_mesh(5, grading=2), 1))
    for form, matrix in ((False, matrix_of(K)), (True, gram_of(K.codomain) @ matrix_of(K))):
        A = linear_operator(K, form=form)
        assert A.T @ np.eye(11) == pytest.approx(matrix.T)
        assert svds(A, 1, rng=0)[1] == pytest.approx(np.linalg.norm(matrix, 2))


def test_scipy_gets_the_derivative():
    H = hv.L2(hv.Mesh([0, 0.25, 1], [[0, 1], [1, 2]]), 1, continuous=True)
    assert ScipyProblem(hv.Minimization(H.integrate, lambda u: H.load(1), H)).jac(np.zeros(3)) == pytest.approx(
        [1 / 8, 1 / 2, 3 / 8]
    )


@pytest.mark.parametrize(("name", "method"), [("box-control", "L-BFGS-B"), ("poisson-control", "trust-ncg")])
def test_isometric_coordinates(name, method):
    problem = PROBLEMS[name].build(hv.rectangle_mesh(12, grading=2))
    view, x = ScipyProblem(problem, isometric=True), problem.space.random(0)
    assert np.linalg.norm(view.coordinates(x)) == pytest.approx(x.norm())
    result = view.minimize(method=method, tol=1e-10)
    assert (result.solution - hv.solve(problem).solution).norm() < 1e-3
    assert result.nit < 20


def test_scipy_gets_the_constraints():
    H = hv.Euclidean(3, gram=[1, 2, 3])
    z, C = H.vector([3, 1, -2]), hv.Intersection(hv.Ball(H, 0.9), hv.Simplex(H), hv.HalfSpace(H.vector([0, 1, 0]), 0.3))
    found = ScipyProblem(hv.Minimization(lambda x: (x - z).norm() ** 2 / 2, lambda x: x - z, C)).minimize(
        0.3, tol=1e-13
    )
    assert (found.solution - C.project(z)).norm() < 1e-6


def test_a_missing_package_says_what_to_install():
    program = "import sys; sys.modules['skfem'] = None; import hilbertvi.adapters.skfem"
    assert (
        "pip install scikit-fem"
        in subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    )
