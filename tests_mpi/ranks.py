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

EXAMPLES = Path(__file__).parents[1] / "examples/mpi"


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
