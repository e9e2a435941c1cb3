"""The programs that test_mpi.py starts on one or two ranks. Each prints JSON from rank 0."""

import json
import runpy
import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

import hilbertvi as hv
from hilbertvi.adapters.petsc import PetscOperator, PetscSpace

EXAMPLES = Path(__file__).parents[2] / "examples/mpi"


def distributed(matrix):
    mat = PETSc.Mat().createAIJ(matrix.shape, comm=MPI.COMM_WORLD)
    rows = matrix.tocsr()[slice(*mat.getOwnershipRange())]
    mat.setPreallocationCSR((rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data))
    mat.assemble()
    return mat


def planted(lumped, kind):
    """A nonsymmetric problem on a graded mesh, with its solution."""
    h = np.diff(np.linspace(0, 1, 202) ** 2)
    mass = sp.diags_array([h[1:-1] / 6, (h[:-1] + h[1:]) / 3, h[1:-1] / 6], offsets=[-1, 0, 1])
    skew = sp.diags_array([-h[1:-1] / 4, h[1:-1] / 4], offsets=[-1, 1])
    gram = distributed(mass)
    H = PetscSpace(gram.getRowSum() if lumped else gram)
    t = np.cumsum(h)[slice(*gram.getOwnershipRange())]
    A, z = hv.Identity(H) + PetscOperator(H, H, form=distributed(skew)), H.vector(2 * np.sin(9 * t))
    assert hv.check_adjoint(A)
    C = hv.Box(H, -1, 0.5 + t) if kind == "box" else hv.Ball(H)
    solution = C.project(z)
    return hv.VariationalInequality(A - (A(solution) + z - solution), C), solution


def methods():
    found = {}
    for name, method in (("extragradient", hv.Extragradient()), ("fspa", hv.FSPA()), ("newton", hv.Newton())):
        for lumped, kind in ((True, "box"), (False, "box"), (False, "ball")):
            problem, solution = planted(lumped, kind)
            before, result = problem.space.reductions, hv.solve(problem, method, tol=1e-3 if name == "fspa" else 1e-8)
            reductions = (problem.space.reductions - before) / result.iterations
            found[f"{name} {kind} {lumped}"] = (
                result.converged,
                result.iterations,
                (result.solution - solution).norm(),
                reductions,
            )
    return found


def gathered(problem):
    result, H = hv.solve(problem, tol=1e-10), problem.space
    places = H.function_space.tabulate_dof_coordinates()[: H.local_size, :2]
    rows = MPI.COMM_WORLD.allgather(np.column_stack([places, H.function(result.solution).x.array[: H.local_size]]))
    return {"iterations": result.iterations, "converged": result.converged, "values": np.vstack(rows).tolist()}


def obstacle():
    return gathered(runpy.run_path(str(EXAMPLES / "obstacle.py"))["obstacle"](32))


def control():
    return gathered(runpy.run_path(str(EXAMPLES / "poisson_control.py"))["control"](16))


def semilinear():
    import ufl
    from dolfinx import fem, mesh

    from hilbertvi.adapters.dolfinx import DolfinxSpace

    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 16, 16), ("Lagrange", 1))
    H, u, v, x = DolfinxSpace(V, "h1"), fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    F = H.nonlinear_operator((ufl.inner(ufl.grad(u), ufl.grad(v)) + (u + u**3 - 30 * x[0]) * v) * ufl.dx, u)
    return gathered(hv.VariationalInequality(F, hv.Box(H, upper=2.5)))


def transfers():
    """The errors in carrying polynomials between unrelated meshes, and the steps of a study that does so."""
    from dolfinx import fem, mesh

    from hilbertvi.adapters.dolfinx import DolfinxSpace

    errors, field = [], lambda x: np.array([x[0] * x[1], 1 - x[1] ** 2])
    for kind in mesh.CellType.triangle, mesh.CellType.quadrilateral:
        grids = (mesh.create_unit_square(MPI.COMM_WORLD, *cells, kind) for cells in ((3, 5), (11, 7)))
        coarse, fine = (DolfinxSpace(fem.functionspace(grid, ("Lagrange", 2, (2,)))) for grid in grids)
        errors.append((fine.transfer(coarse.vector(field)) - fine.vector(field)).norm())
    build = runpy.run_path(str(EXAMPLES / "obstacle.py"))["obstacle"]
    study = hv.refinement_study(build, [16, 32, 64, 128], warm_start=True, error=lambda u: u.norm())
    return errors, [level.active_set_steps for level in study.levels[1:]]


def users_solvers():
    """The errors of two Riesz maps that share one loose solver, and whether an option reaches the default one."""
    ksp = PETSc.KSP().create(MPI.COMM_WORLD)
    ksp.setType("cg")
    ksp.pc.setType("jacobi")
    matrices = [
        sp.diags_array([-1.0, d, -1.0], offsets=[-1, 0, 1], shape=(n, n)) for d, n in ((2.1, 90), (3, 90), (3, 50))
    ]
    spaces = [PetscSpace(distributed(matrix), ksp) for matrix in matrices]
    errors = [(H.riesz(H.dual(x := H.random(0))) - x).norm() / x.norm() for H in spaces * 2]
    PETSc.Options()["hilbertvi_ksp_rtol"] = 1e-3
    H = PetscSpace(distributed(matrices[0]))
    errors.append((H.riesz(H.dual(x := H.random(0))) - x).norm() / x.norm())
    return errors, H.metric._solver._ksp.getTolerances()[0]


def foreign_objects():
    import ufl
    from dolfinx import fem, mesh

    from hilbertvi.adapters.dolfinx import DolfinxSpace

    grid = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    V, twin, other = (fem.functionspace(grid, ("Lagrange", degree)) for degree in (1, 1, 2))
    on_left = lambda W: fem.dirichletbc(0.0, fem.locate_dofs_geometrical(W, lambda x: np.isclose(x[0], 0)), W)
    H = DolfinxSpace(V, dirichlet=on_left(twin))
    pair = fem.functionspace(grid, ("Lagrange", 1, (2,)))
    DolfinxSpace(pair, dirichlet=[fem.dirichletbc(0.0, np.zeros(1, np.int32), pair.sub(0))])
    assert H.vector(3.0) not in hv.Box(H, upper=fem.Constant(grid, 2.0))
    assert H.vector(1.0) in hv.Box(H, upper=fem.Constant(grid, 2.0))
    messages = []
    for attempt in (
        lambda: DolfinxSpace(V, dirichlet=[on_left(other)]),
        lambda: hv.Box(H, fixed=[on_left(other)]),
        lambda: H.load(ufl.TestFunction(other) * ufl.dx),
        lambda: H.operator(ufl.TrialFunction(other) * ufl.TestFunction(V) * ufl.dx),
        lambda: hv.Box(DolfinxSpace(fem.functionspace(grid, ("RT", 1))), upper=1),
    ):
        try:
            attempt()
        except ValueError as error:
            messages.append(str(error))
    return messages


def error_on_one_rank():
    problem, _ = planted(True, "box")
    hv.solve(problem, hv.Extragradient(), callback=lambda k, x: 1 / (k < 3 or MPI.COMM_WORLD.rank == 0))


def noisy():
    hv.solve(planted(True, "box")[0], hv.Extragradient(), max_iterations=2, progress=True)


def nearest(mesh):
    H = hv.L2(mesh)
    return hv.VariationalInequality(hv.Identity(H) - H.project(np.positive), H)


def study():
    from mpi4py.futures import MPICommExecutor

    with MPICommExecutor() as executor:
        if executor is not None:
            found = hv.refinement_study(nearest, map(hv.interval_mesh, (4, 8)), exact=np.positive, executor=executor)
            return [level.error for level in found.levels]


if __name__ == "__main__":
    value = globals()[sys.argv[1]]()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(value))
