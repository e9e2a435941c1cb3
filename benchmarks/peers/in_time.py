"""Control of the heat equation beside a hand-written adjoint, and of an ODE beside CasADi."""

import numpy as np
from case import Case
from control import ALPHA, TOLERANCE, piecewise_constant_error, superlu

import hilbertvi as hv
from hilbertvi.catalogue.control import LOWER, UPPER, bump, wave
from hilbertvi.catalogue.in_time import heat_control, heating, rayleigh

MIN_COST = 44.61788  # of Rayleigh's problem, from CasADi on 6400 cells


def our_heat(n):
    mesh = hv.rectangle_mesh(n)
    return mesh.points[mesh.cells], hv.solve(heat_control(mesh), tol=TOLERANCE).solution.coefficients


def lbfgsb(n):
    """In the variables √(step·area)·u, with scikit-fem's matrices and one factorisation."""
    import skfem
    from scipy.optimize import Bounds, minimize
    from skfem.models import laplace, mass

    mesh, step = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, n + 1)] * 2), 1 / n
    V, root = skfem.Basis(mesh, skfem.ElementTriP1()), np.sqrt(step / (2 * n * n))
    inside, x = V.complement_dofs(V.get_dofs()), V.global_coordinates().value
    M, A = (form.assemble(V)[inside][:, inside] for form in (mass, laplace))
    B = mass.assemble(V.with_element(skfem.ElementTriP0()), V)[inside] * (step / root)
    solve = superlu(M + step * A)
    load = lambda f: step * skfem.LinearForm(lambda v, w: w.f * v).assemble(V, f=f)[inside]
    middles = (np.arange(n) + 0.5) * step
    sources = [load((1 + 2 * np.pi**2 * t) * bump(x) - heating(t, x)) for t in middles]
    targets = [load(t * bump(x) + 2 * ALPHA * (1 + 5 * np.pi**2 * (1 - t)) * wave(x)) for t in middles]

    def objective(z):
        controls, y, misfits, value = z.reshape(n, -1), np.zeros(len(inside)), [], z @ z / 2
        for u, source, target in zip(controls, sources, targets, strict=True):
            y = solve(M @ y + B @ u + source)
            misfits.append(step * (M @ y) - target)
            value += y @ (misfits[-1] - target) / (2 * ALPHA)
        gradient, p = controls.copy(), np.zeros(len(inside))
        for k in reversed(range(n)):
            p = solve(M @ p + misfits[k])
            gradient[k] += B.T @ p / ALPHA
        return value, gradient.ravel()

    options = {"gtol": 10 * TOLERANCE * root, "ftol": 0, "maxcor": 3}
    found = minimize(
        objective, np.zeros(2 * n**3), jac=True, bounds=Bounds(LOWER * root, UPPER * root), options=options
    )
    return mesh.p.T[mesh.t.T], found.x / root


def heat_error(n, answer):
    """On the step in the middle, over the error of the best piecewise constant, and 10% for the steps' own."""
    corners, u = answer
    return piecewise_constant_error(corners, u.reshape(n, -1)[n // 2], lambda x: heating(0.5 + 0.5 / n, x)) / 1.1


def our_ode(n):
    return hv.solve(rayleigh(hv.interval_mesh(n, (0, 4.5))), tol=1e-6).objective


def ipopt(n):
    """Multiple shooting with one Runge-Kutta step a cell. The step is one function, mapped over the cells."""
    import casadi

    x, u, h = casadi.SX.sym("x", 2), casadi.SX.sym("u"), 4.5 / n
    rates = lambda z: casadi.vertcat(z[1], -z[0] + z[1] * (1.4 - 0.14 * z[1] ** 2) + 4 * u, u**2 + z[0] ** 2)
    slopes, z = [rates(x)], casadi.vertcat(x, 0)
    for share in 0.5, 0.5, 1:
        slopes.append(rates(z + share * h * slopes[-1]))
    step = casadi.Function("step", [x, u], [z + h * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6])
    X, U = casadi.MX.sym("X", 2, n), casadi.MX.sym("U", 1, n)
    ends = step.map(n)(casadi.horzcat(casadi.DM([-5, -5]), X[:, :-1]), U)
    programme = {"x": casadi.veccat(X, U), "f": casadi.sum2(ends[2, :]), "g": casadi.vec(ends[:2, :] - X)}
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "mu_strategy": "adaptive"}}
    bounds = np.repeat([np.inf, 1], [2 * n, n])
    return float(casadi.nlpsol("ipopt", "ipopt", programme, options)(x0=0, lbx=-bounds, ubx=bounds, lbg=0, ubg=0)["f"])


CASES = [
    Case(
        "heat control, 128² × 128",
        128,
        8,
        {"hilbertvi": our_heat, "L-BFGS-B": lbfgsb},
        heat_error,
        [(("L-BFGS-B",), 0.5)],
    ),
    Case(
        "Rayleigh's oscillator, 6400",
        6400,
        100,
        {"hilbertvi": our_ode, "CasADi, IPOPT": ipopt},
        lambda n, cost: abs(cost - MIN_COST) / 1e-4,
        [(("CasADi, IPOPT",), 1)],
    ),
]
