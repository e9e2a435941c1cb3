"""A nonlinear Hammerstein operator on the unit ball, in finite elements and in quadrature."""

import numpy as np

import hilbertvi as hv

KAPPA = 0.6049971797293179  # ∫ s eˢ cos u*(s) ds


def exact(t):
    return np.sqrt(2) * np.sin(np.pi * t)


def hammerstein(H):
    weight = lambda t: t * np.exp(t)
    q, shift = 2 / (np.e * np.sqrt(np.e**2 - 1)) * H.project(weight), 2 * H.project(exact)
    F = lambda u: u - shift + (KAPPA - H.integrate(hv.pointwise(lambda w, u: w * np.cos(u), weight, u))) * q
    return hv.VariationalInequality(F, hv.Ball(H))


meshes = [hv.interval_mesh(n) for n in (8, 16, 32, 64)]
studies = {
    "constants": hv.refinement_study(lambda mesh: hammerstein(hv.L2(mesh)), meshes, exact=exact),
    "linears": hv.refinement_study(lambda mesh: hammerstein(hv.L2(mesh, 1, continuous=True)), meshes, exact=exact),
    "3 Gauss points": hv.refinement_study(lambda mesh: hammerstein(hv.Quadrature(mesh, 3)), meshes, exact=exact),
}
print(*studies.values(), sep="\n\n")
hv.compare(studies, "unit_ball.png")
