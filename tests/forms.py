"""Weak forms of many kinds. Each takes u, v, a mesh that UFL understands, and a smooth positive function."""

import ufl
from ufl import as_matrix, as_vector, conditional, dot, ds, dx, exp, grad, inner, sqrt


def _turning(mesh):
    x = ufl.SpatialCoordinate(mesh)
    return as_vector([(-1) ** i * x[-1 - i + len(x)] + 0.3 for i in range(len(x))])


def _neo_hookean(u, v, mesh, f):
    b = _turning(mesh)
    F = ufl.variable(ufl.Identity(len(b)) + 0.05 * ufl.outer(b, grad(u)))
    energy = ufl.tr(F.T * F) / 2 - ufl.ln(ufl.det(F)) + ufl.ln(ufl.det(F)) ** 2
    return inner(ufl.diff(energy, F), ufl.outer(b, grad(v))) * dx


def _anisotropic(u, v, mesh, f):
    n = len(grad(u))
    A = as_matrix([[2 + u**2 if i == j else 0.1 * (i + 2 * j) * f for j in range(n)] for i in range(n)])
    return dot(ufl.inv(A) * grad(u), grad(v)) * dx


def _nitsche(u, v, mesh, f):
    n, h = ufl.FacetNormal(mesh), ufl.CellDiameter(mesh)
    return (-dot(grad(u), n) * v - (u - f) * dot(grad(v), n) + 10 / h * (u - f) * v) * ds


def _tensors(u, v, mesh, f):
    A = ufl.outer(grad(u), _turning(mesh))
    B = ufl.sym(A) + 2 * ufl.skew(A) + (ufl.dev(A) + ufl.cofac(A) if len(grad(u)) > 1 else A)
    return dot(B * grad(u), grad(v)) * dx


FORMS = {
    "laplace": lambda u, v, m, f: inner(grad(u), grad(v)) * dx,
    "robin": lambda u, v, m, f: inner(grad(u), grad(v)) * dx + 3 * u * v * ds - f * v * dx,
    "advection": lambda u, v, m, f: dot(_turning(m), grad(u)) * v * dx,
    "conservative": lambda u, v, m, f: ufl.div(_turning(m) * u**2) * v * dx,
    "burgers": lambda u, v, m, f: u * u.dx(0) * v * dx,
    "cubic": lambda u, v, m, f: f * (u**3 - u) * v * dx,
    "minimal surface": lambda u, v, m, f: inner(grad(u), grad(v)) / sqrt(1 + inner(grad(u), grad(u))) * dx,
    "p = 3": lambda u, v, m, f: sqrt(inner(grad(u), grad(u))) * inner(grad(u), grad(v)) * dx,
    "p = 1.5": lambda u, v, m, f: inner(grad(u), grad(u)) ** -0.25 * inner(grad(u), grad(v)) * dx,
    "bratu": lambda u, v, m, f: (inner(grad(u), grad(v)) - exp(u) * v) * dx,
    "trigonometric": lambda u, v, m, f: (ufl.sin(u) * ufl.cos(f) + ufl.tan(u / 9) + ufl.atan(u)) * v * dx,
    "hyperbolic": lambda u, v, m, f: (ufl.sinh(u) + ufl.tanh(u) / ufl.cosh(f) + ufl.erf(u)) * v * dx,
    "inverse": lambda u, v, m, f: (ufl.asin(u / 9) + ufl.acos(u / 8) + ufl.atan2(u, f) + f**u) * v * dx,
    "radiation": lambda u, v, m, f: abs(u) ** 3 * u * v * ds,
    "penalty": lambda u, v, m, f: (ufl.max_value(u - f / 3, 0) ** 2 + ufl.min_value(u, f) ** 3) * v * dx,
    "switch": lambda u, v, m, f: conditional(ufl.And(u > 0.1, ufl.Not(f > 9)), (u - 0.1) ** 2 * v, 0) * dx,
    "flux": lambda u, v, m, f: u**2 * dot(_turning(m), ufl.FacetNormal(m)) * v * ds,
    "data gradient": lambda u, v, m, f: u * inner(grad(f), grad(v)) * dx,
    "streamline": lambda u, v, m, f: ufl.CellVolume(m) * u.dx(0) * v.dx(0) * dx,
    "nitsche": _nitsche,
    "anisotropic": _anisotropic,
    "neo-Hookean": _neo_hookean,
    "tensors": _tensors,
}
