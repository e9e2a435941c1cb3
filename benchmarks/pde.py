"""Obstacle and control problems at scale."""

import numpy as np
from _measure import finish, isolated, least_seconds, spread, target

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS


def hemisphere(n):
    return PROBLEMS["hemisphere"].build(PROBLEMS["hemisphere"].mesh(n))


def degenerate(n):
    """The solution is max(0.3 − r, 0)², and the multiplier vanishes where it is zero and x < 0.6."""
    V = hv.H1(hv.rectangle_mesh(n), dirichlet=True)

    def load(x):
        r = np.hypot(x[0] - 0.4, x[1] - 0.5)
        return np.where(r < 0.3, 0.6 / np.maximum(r, 1e-9) - 4, -1.0 * (x[0] > 0.6))

    return hv.VariationalInequality(hv.EllipticOperator(V) - V.load(V.interpolate(load)), hv.Box(V, lower=0))


def thin(n):
    """Cells 20 times as long as they are high, and a diffusion that varies a hundredfold."""
    V = hv.H1(hv.rectangle_mesh(n, ((0, 20), (0, 1))), dirichlet=True)
    A = hv.EllipticOperator(V, lambda x: 10 ** np.sin(x[0] + 3 * x[1]))
    return hv.VariationalInequality(A + V.load(1), hv.Box(V, lower=lambda x: -0.05 - 0.03 * np.sin(2 * x[0])))


def ball(n):
    V = hv.H1(hv.box_mesh(n), dirichlet=True)
    return hv.VariationalInequality(hv.EllipticOperator(V), hv.Box(V, lambda x: 0.15 - ((x - 0.5) ** 2).sum(axis=0)))


def work(build, n):
    result = hv.solve(build(n))
    assert result.converged
    return result.details["newton_steps"], result.inner_iterations


def pde_solves(n, grading):
    problem = PROBLEMS["box-control"].build(hv.rectangle_mesh(n, grading=grading))
    assert hv.solve(problem).converged
    return problem.pde_solves


if __name__ == "__main__":
    for build in (hemisphere, degenerate, thin):
        steps, inner = zip(*(work(build, n) for n in (32, 64, 128, 256, 512)), strict=True)
        (last, count), _, peak = isolated(work, build, 1024)
        target(
            f"{build.__name__}: Newton steps {[*steps, last]}, with inner counts {[*inner, count]}",
            max(*steps, last),
            10,
        )
        small, large = (least_seconds(work, build, n, repeats=2) for n in (256, 1024))
        target(f"{build.__name__}: time for 16 times the unknowns ({small:.2f} s, {large:.1f} s)", large / small, 25)
        target(f"{build.__name__}: GiB for 10^6 unknowns", peak, 4)
    counts, seconds, peak = isolated(work, ball, 64)
    target(f"obstacle on box_mesh(64): GiB ({seconds:.1f} s, steps and inner count {counts})", peak, 8)
    counts = [pde_solves(n, grading) for grading in (1, 2) for n in (32, 64, 128, 256, 512)]
    target(f"box-control, uniform and graded: spread of the PDE solves {counts}", spread(counts), 1.3)
    count, seconds, peak = isolated(pde_solves, 1024, 1)
    target(f"box-control on mesh 1024: GiB ({seconds:.0f} s, {count} PDE solves)", peak, 4)
    finish()
