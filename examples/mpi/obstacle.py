"""A membrane over a hemisphere, in FEniCSx. Run it alone, or as `mpiexec -n 2 python obstacle.py [CELLS]`."""

import sys

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import hilbertvi as hv
from hilbertvi.adapters.dolfinx import DolfinxSpace
from hilbertvi.catalogue.obstacles import dome, membrane


def obstacle(cells):
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [(-2, -2), (2, 2)], (cells, cells))
    V = fem.functionspace(domain, ("Lagrange", 1))
    H, u, v = DolfinxSpace(V, "h1"), ufl.TrialFunction(V), ufl.TestFunction(V)
    rim = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[:2]).max(axis=0), 2))
    C = hv.Box(H, lower=dome, fixed=[fem.dirichletbc(H.function(H.vector(membrane)), rim)])
    return hv.VariationalInequality(H.operator(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx), C)


if __name__ == "__main__":
    problem = obstacle(int(sys.argv[1]) if sys.argv[1:] else 64)
    result, H = hv.solve(problem), problem.space
    H.print(result, result.details)
    H.print("H1 distance to the interpolated exact solution:", (result.solution - H.vector(membrane)).norm())
    height = H.function(result.solution)  # a DOLFINx function, for its writers
