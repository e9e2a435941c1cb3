"""Poisson control with bounds, in FEniCSx. Run it alone, or as `mpiexec -n 2 python poisson_control.py [CELLS]`."""

import sys

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import hilbertvi as hv
from hilbertvi.adapters.dolfinx import DolfinxSpace


def control(cells):
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    V, W = fem.functionspace(domain, ("Lagrange", 1)), fem.functionspace(domain, ("DG", 0))
    rim = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5))
    Y, U = DolfinxSpace(V, "h1", dirichlet=[fem.dirichletbc(0.0, rim, V)]), DolfinxSpace(W)
    y, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    A = Y.operator(ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx)
    S = A.inverse @ Y.operator(ufl.TrialFunction(W) * v * ufl.dx, domain=U)  # from control to state
    misfit = Y.operator(y * v * ufl.dx) - Y.load((x[0] - x[1] ** 2) * v * ufl.dx)
    return hv.VariationalInequality(1e-2 * hv.Identity(U) + S.adjoint @ misfit @ S, hv.Box(U, -0.5, 1))


if __name__ == "__main__":
    problem = control(int(sys.argv[1]) if sys.argv[1:] else 64)
    result = hv.solve(problem)
    problem.space.print(result, f"\nThe control has norm {result.solution.norm():.8f}.")
