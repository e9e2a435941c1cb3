"""A membrane over a hemisphere, in FEniCSx. Run it alone, or as `mpiexec -n 2 python obstacle.py [CELLS]`."""

import functools
import sys
import time

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import hilbertvi as hv
from hilbertvi.adapters.dolfinx import DolfinxSpace
from hilbertvi.catalogue.obstacles import dome, membrane


@functools.cache
def square(cells):
    return mesh.create_rectangle(MPI.COMM_WORLD, [(-2, -2), (2, 2)], (cells, cells))


def obstacle(cells):
    V = fem.functionspace(square(cells), ("Lagrange", 1))
    H, u, v = DolfinxSpace(V, "h1"), ufl.TrialFunction(V), ufl.TestFunction(V)
    rim = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[:2]).max(axis=0), 2))
    C = hv.Box(H, lower=dome, fixed=[fem.dirichletbc(H.function(H.vector(membrane)), rim)])
    return hv.VariationalInequality(H.operator(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx), C)


if __name__ == "__main__":
    finest = int(sys.argv[1]) if sys.argv[1:] else 64
    sizes = [finest // 3**k for k in range(4, -1, -1) if finest // 3**k >= 8]
    began = time.perf_counter()
    meshes = [square(cells) for cells in sizes]
    meshing = time.perf_counter() - began
    # Each level starts from the one before, so the finest needs only a few steps.
    study = hv.refinement_study(obstacle, sizes, warm_start=True, error=lambda u: (u - u.space.vector(membrane)).norm())
    result, H = study.levels[-1].result, study.levels[-1].solution.space
    solving = sum(level.seconds for level in study.levels)
    H.print(study, f"\n{solving:.3g} s in all, after {meshing:.3g} s for {len(meshes)} meshes")
    height = H.function(result.solution)  # a DOLFINx function, for its writers
