"""Steer an integrator towards 1 while its state stays within ±0.6."""

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS


def volterra(mesh):
    H = hv.L2(mesh)
    K, square = hv.Volterra(H), hv.Volterra(H, codomain=H)
    F = 0.05 * hv.Identity(H) + K.adjoint @ (K - K.codomain.project(1)) + 0.1 * (square - square.adjoint)
    return hv.VariationalInequality(F, hv.Preimage(K, hv.Box(K.codomain, -0.6, 0.6)))


meshes = [hv.interval_mesh(n) for n in (64, 256, 1024)]
study = hv.refinement_study(volterra, meshes, exact=PROBLEMS["volterra"].solution())
print(study)
study.plot("volterra.png")
