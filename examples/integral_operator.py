"""One method on graded meshes, in the inner product of L² and in that of the coefficients."""

import sys

import numpy as np

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS


def kernel(t, s):
    return np.exp(-10 * (t - s) ** 2) + (t - s)


def wave(t):
    return 0.5 + np.sin(2 * np.pi * t)


exact = PROBLEMS["integral-operator"].solution()  # the wave, clipped to [0, 1]
fine = hv.L2(hv.interval_mesh(48), degree=6)
image = hv.IntegralOperator(fine, kernel)(fine.project(exact))


def integral_operator(mesh):
    H = hv.L2(mesh)
    F = 0.05 * hv.Identity(H) + hv.IntegralOperator(H, kernel) - (0.05 * H.project(wave) + H.transfer(image))
    return hv.VariationalInequality(F, hv.Box(H, 0, 1))


cells = (4, 8) if "--quick" in sys.argv else (8, 16, 32, 64)
meshes = [hv.interval_mesh(n, grading=2) for n in cells]
studies = {
    geometry: hv.refinement_study(integral_operator, meshes, hv.Extragradient(), exact=exact, geometry=geometry)
    for geometry in ("hilbert", "euclidean")
}
print(*studies.values(), sep="\n\n")
hv.compare(studies, "integral_operator.png")
