"""Poisson control with bounds. The peers get scikit-fem's matrices, and one factorisation or multigrid."""

import functools

import numpy as np
from case import Case
from scipy.sparse.linalg import splu

import hilbertvi as hv
from hilbertvi.catalogue.control import LOWER, UPPER, bounded, bounded_solution, bump, wave

ALPHA, TOLERANCE = 0.01, 1e-4


def warped(x):
    """Moves the inner points, so that the grid is no tensor product and its Laplacian does not separate."""
    return x + 0.05 * np.array([wave(x), wave(x[::-1])]) * (np.abs(x - 0.5).max(axis=0) < 0.5)


def ours(size):
    n, grading, warp = size
    mesh = hv.rectangle_mesh(n, grading=grading)
    mesh = hv.Mesh(warped(mesh.points.T).T, mesh.cells) if warp else mesh
    u = hv.solve(bounded(mesh), tol=TOLERANCE).solution
    return mesh.points[mesh.cells], u.coefficients


class Reduced:
    """The objective in the variables √area·u, in which the dot product is that of L²."""

    def __init__(self, size, multigrid):
        import skfem
        from skfem.models import laplace, mass

        axis = np.linspace(0, 1, size[0] + 1) ** size[1]
        mesh = skfem.MeshTri.init_tensor(axis, axis)
        mesh = skfem.MeshTri(warped(mesh.p), mesh.t) if size[2] else mesh
        V = skfem.Basis(mesh, skfem.ElementTriP1())
        inside, exact = np.flatnonzero(np.abs(mesh.p - 0.5).max(axis=0) < 0.5), bounded_solution()
        load = lambda f: skfem.LinearForm(lambda v, w: w.f * v).assemble(V, f=f(V.global_coordinates().value))[inside]
        self.corners, self.roots = mesh.p.T[mesh.t.T], np.sqrt(V.dx.sum(axis=1))
        self.M, A = (form.assemble(V)[inside][:, inside] for form in (mass, laplace))
        self.B = mass.assemble(V.with_element(skfem.ElementTriP0()), V)[inside].multiply(1 / self.roots).tocsr()
        self.source = load(lambda x: 2 * np.pi**2 * bump(x) - exact(x))
        self.target = load(lambda x: bump(x) + 10 * ALPHA * np.pi**2 * wave(x))
        A.eliminate_zeros()
        if multigrid:
            import pyamg

            self.solve = functools.partial(pyamg.ruge_stuben_solver(A).solve, tol=1e-7, accel="cg")
        else:
            self.solve = splu(A.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve
        self._at = None

    def __call__(self, z):
        if self._at is None or not np.array_equal(z, self._at):
            y = self.solve(self.B @ z + self.source)
            misfit = self.M @ y - self.target
            value = y @ (misfit - self.target) / (2 * ALPHA) + z @ z / 2
            self._at, self._found = z.copy(), (value, z + self.B.T @ self.solve(misfit) / ALPHA)
        return self._found

    def hessian(self, v):
        return v + self.B.T @ self.solve(self.M @ self.solve(self.B @ v)) / ALPHA


def lbfgsb(multigrid, size):
    from scipy.optimize import Bounds, minimize

    J = Reduced(size, multigrid)
    bounds, options = Bounds(LOWER * J.roots, UPPER * J.roots), {"gtol": 10 * TOLERANCE / size[0], "ftol": 0}
    return J.corners, minimize(J, 0 * J.roots, jac=True, bounds=bounds, options=options).x / J.roots


def rol(size):
    """Projected quasi-Newton, with the bounds vectorised: ROL's own call Python once for each entry."""
    import pyrol
    from pyrol.vectors import NumPyVector

    J = Reduced(size, False)
    lower, upper = LOWER * J.roots, UPPER * J.roots

    class Objective(pyrol.Objective):
        def value(self, x, tol):
            return J(x.array)[0]

        def gradient(self, g, x, tol):
            g.array[:] = J(x.array)[1]

        def hessVec(self, hv, v, x, tol):
            hv.array[:] = J.hessian(v.array)

    class Bounds(pyrol.unsupported.BoundConstraint):
        def project(self, x):
            x.array.clip(lower, upper, out=x.array)

        def isFeasible(self, x):
            return bool(((lower <= x.array) & (x.array <= upper)).all())

    x, objective, bounds, settings = NumPyVector(0 * lower), Objective(), Bounds(), pyrol.ParameterList()
    bounds.activate()
    problem = pyrol.Problem(objective, x)
    problem.addBoundConstraint(bounds)
    settings["Step"], settings["Status Test"] = pyrol.ParameterList(), pyrol.ParameterList()
    settings["Step"]["Type"], settings["Status Test"]["Gradient Tolerance"] = "Spectral Gradient", TOLERANCE
    pyrol.Solver(problem, settings).solve()
    return J.corners, x.array / J.roots


def piecewise_constant_error(corners, u, exact):
    """The L² error by the midpoints of the edges, over that of the best piecewise constant."""
    (a, b), (c, d) = (corners[:, 1:] - corners[:, :1]).transpose(1, 2, 0)
    values = exact(((corners + np.roll(corners, 1, axis=1)) / 2).T)
    distance = lambda v: np.sqrt(((values - v) ** 2).mean(axis=0) @ np.abs(a * d - b * c))
    return distance(u) / distance(values.mean(axis=0))


def error(size, answer):
    return piecewise_constant_error(*answer, bounded_solution()) / 1.01


CONTENDERS = {
    "hilbertvi": ours,
    "ROL": rol,
    "L-BFGS-B, LU": functools.partial(lbfgsb, False),
    "L-BFGS-B, AMG": functools.partial(lbfgsb, True),
}
MESHES = {"uniform": (1, False), "graded": (2, False), "warped": (1, True)}
CASES = [
    Case(f"control, {n}, {name}", (n, *mesh), (32, *mesh), CONTENDERS, error, [(tuple(CONTENDERS)[1:], 0.5)])
    for n in (128, 512)
    for name, mesh in MESHES.items()
]
