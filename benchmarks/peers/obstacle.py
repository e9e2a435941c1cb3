"""The hemisphere. On this mesh linear elements are the five-point stencil, which the peers get ready-made."""

import numpy as np
import qp
import scipy.sparse as sp
from case import Case

import hilbertvi as hv
from hilbertvi.catalogue import obstacles


def grid(n):
    """The points, and which lie inside."""
    axis = np.linspace(-2, 2, n + 1)
    points = np.array(np.meshgrid(axis, axis)).reshape(2, -1)
    return points, np.abs(points).max(axis=0) < 2


def stencil(n):
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n + 1, n + 1))
    return sp.kronsum(line, line, "csr")


def interior(n):
    (points, inside), A = grid(n), stencil(n)
    u = obstacles.membrane(points) * ~inside
    return A[inside][:, inside], (A @ u)[inside], obstacles.dome(points)[inside], u, inside


def ours(n):
    return hv.solve(obstacles.hemisphere(hv.rectangle_mesh(n, ((-2, 2), (-2, 2)))), tol=1e-6).solution.coefficients


def petsc(n):
    """Reduced-space Newton with geometric multigrid and grid sequencing, as in PETSc's own example."""
    from petsc4py import PETSc

    options = {
        "snes_type": "vinewtonrsls",
        "ksp_type": "cg",
        "pc_type": "mg",
        "ksp_rtol": 1e-3,
        "snes_rtol": 1e-5,
        "snes_atol": 1e-11,
    }
    for key, value in {**options, "snes_linesearch_type": "basic", "pc_mg_galerkin": "both"}.items():
        PETSc.Options()[key] = value
    da, cells = PETSc.DMDA().create(sizes=(5, 5), stencil_width=1, stencil_type="star"), 4
    x = da.createGlobalVec()
    while True:
        points, inside = grid(cells)
        A, keep = stencil(cells), sp.diags(inside * 1.0)
        boundary = obstacles.membrane(points) * ~inside
        shift, A = inside * (A @ boundary) - 4 * boundary, (keep @ A @ keep + sp.diags(4.0 * ~inside)).tocsr()
        J = PETSc.Mat().createAIJ(A.shape, csr=(A.indptr, A.indices, A.data))
        b, lower, upper, snes = J.createVecLeft(), x.duplicate(), x.duplicate(), PETSc.SNES().create()
        b.array[:], lower.array[:], upper.array[:] = shift, obstacles.dome(points), PETSc.INFINITY
        snes.setDM(da)
        snes.setFunction(lambda snes, x, f, J=J, b=b: J.multAdd(x, b, f), x.duplicate())
        snes.setJacobian(lambda *arguments: None, J)
        snes.setVariableBounds(lower, upper)
        snes.setFromOptions()
        snes.solve(None, x)
        if cells >= n:
            return x.array.copy()
        finer, cells = da.refine(), 2 * cells
        x, coarse = finer.createGlobalVec(), x
        da.createInterpolation(finer)[0].mult(coarse, x)
        da = finer


def lbfgsb(n):
    from scipy.optimize import Bounds, minimize

    A, c, lower, u, inside = interior(n)
    energy = lambda x: (x @ ((g := A @ x + c) + c) / 2, g)
    options = {"ftol": 0, "gtol": 2e-6 / n, "maxiter": 10**5, "maxfun": 10**5, "maxcor": 5}
    u[inside] = minimize(energy, lower.clip(0), jac=True, bounds=Bounds(lower), options=options).x
    return u


def piqp(n):
    A, c, lower, u, inside = interior(n)
    u[inside] = qp.piqp(A, c, lower, np.full(len(c), np.inf), 1e-7)
    return u


def error(n, u):
    """The mean nodal error, over that of the discrete solution and 1%. PETSc, PIQP and we agree on the latter."""
    return np.abs(u - obstacles.membrane(grid(n)[0])).mean() * n**2 / {256: 0.614, 1024: 0.657}[n] / 1.01


CONTENDERS = {"hilbertvi": ours, "PETSc": petsc, "L-BFGS-B": lbfgsb, "PIQP": piqp}
CASES = [
    Case(f"hemisphere, {n}", n, 32, CONTENDERS, error, [(("PETSc",), 1), (("L-BFGS-B", "PIQP"), 0.2)])
    for n in (256, 1024)
]
