"""Accuracy and mesh independence of FSPA with no arguments."""

import math
import warnings

from _measure import finish, least_seconds, spread, target

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS


def relative_error(name, size, **parameters):
    entry = PROBLEMS[name]
    if entry.mesh:
        problem = entry.build(hv.interval_mesh(size))
        solution = hv.solve(PROBLEMS["volterra"].build(problem.space.mesh), tol=1e-12).solution
    else:
        problem = entry.build(size, **parameters)
        solution = problem.space.vector(entry.solution(size, **parameters))
    result = hv.solve(problem, hv.FSPA(), start=entry.start, tol=1e-6, max_iterations=5000)
    label = f"{name} {size} {parameters}: relative error after {result.iterations} iterations, {result.seconds:.1f} s"
    return label, (result.solution - solution).norm() / solution.norm()


def volterra(name, cells, tol, iterations=5000):
    return hv.solve(PROBLEMS[name].build(hv.interval_mesh(cells)), hv.FSPA(), tol=tol, max_iterations=iterations)


def iterations_to_error(cells, grading, goal):
    """On the sublevel form, to a relative distance from the solution on the same mesh."""
    mesh = hv.interval_mesh(cells, grading=grading)
    solution = hv.solve(PROBLEMS["volterra"].build(mesh), tol=1e-12).solution
    is_near = lambda x: (x - solution).norm() < goal * solution.norm()
    problem = PROBLEMS["volterra-sublevel"].build(mesh)
    result = hv.solve(problem, hv.FSPA(), stop=lambda _, x: is_near(x), tol=1e-9, max_iterations=200)
    return result.iterations if is_near(result.solution) else math.inf


if __name__ == "__main__":
    warnings.simplefilter("ignore", hv.ConvergenceWarning)
    for name, cells in (("volterra", 256), ("volterra", 16384), ("volterra-sublevel", 256)):
        target(*relative_error(name, cells), 1e-5)
    counts = [volterra("volterra", n, 1e-5).iterations for n in (256, 1024, 4096, 16384)]
    target(f"volterra: spread of the counts {counts} to tol=1e-5", spread(counts), 1.5)
    counts = [iterations_to_error(n, grading, 3e-3) for n in (1024, 4096, 16384) for grading in (1, 2)]
    target(f"volterra-sublevel: spread of the counts {counts} to a relative 3e-3", spread(counts), 1.5)
    small, large = (least_seconds(volterra, "volterra", n, 0, 100, repeats=1) for n in (2**13, 2**17))
    target("time of 100 iterations on 16 times the cells", large / small, 24)
    for name, size in (
        ("max-of-quadratics", 15),
        ("max-of-quadratics", 5000),
        ("cournot-nash", 900),
        ("mixed-norms", 1500),
    ):
        for cuts in ("several", "one"):
            target(*relative_error(name, size, cuts=cuts), 1e-4)
    for resolvent in (True, False):
        target(*relative_error("point-to-set", 1200, resolvent=resolvent), 1e-4)
    finish()
