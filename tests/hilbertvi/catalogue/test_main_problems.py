"""The three main problems cost the same on elements and on quadrature, on uniform and on graded meshes."""

import functools

import pytest

import hilbertvi as hv
from hilbertvi.catalogue import MAIN_PROBLEMS, PROBLEMS
from hilbertvi.solvers.registry import FOR_INEQUALITIES, why_unsupported

# The space, the degree, the grading and the cells.
CASES = [("l2", 0, 1, 40), ("l2", 0, 2, 100), ("quadrature", 1, 1, 64), ("quadrature", 2, 2, 16)]
ACCURACY, MAX_ITERATIONS = 0.1, 30


@pytest.mark.parametrize("name", MAIN_PROBLEMS)
def test_every_method_does_the_same_on_every_discretization(name):
    entry, runs = PROBLEMS[name], {}
    for space, degree, grading, cells in CASES:
        problem = entry.build(hv.interval_mesh(cells, grading=grading), degree, space)
        solution = hv.solve(problem, start=entry.start).solution
        assert solution.l2_error(entry.solution()) < 4 / cells

        def distance(x, solution=solution):
            return (x - solution).norm() / solution.norm()

        for label, kind in FOR_INEQUALITIES.items():
            if why_unsupported(kind(), problem) is None:
                stop = lambda k, x: k == MAX_ITERATIONS or distance(x) <= ACCURACY
                result = hv.solve(problem, kind(), start=entry.start, stop=stop)
                runs.setdefault(label, []).append((result.iterations, max(distance(result.solution), ACCURACY)))

    # Steps or anchors that vanish make these slow on every mesh, so they are compared by how far they get.
    sublinear = {"halpern", "inertial-tseng", "hybrid-extragradient", "relaxed-extragradient"}
    assert runs.keys() > sublinear | {"newton", "extragradient", "projected-gradient", "fspa"}
    for label, found in runs.items():
        counts, distances = zip(*found, strict=True)
        assert len(found) == len(CASES), label
        assert max(counts) <= 1.15 * min(counts) + 1, label
        assert max(distances) <= (min(1.25 * min(distances), 0.75) if label in sublinear else ACCURACY), label


@pytest.mark.parametrize("name", MAIN_PROBLEMS)
def test_the_bound_on_quadrature_is_guaranteed_and_sharp(name):
    entry, mesh = PROBLEMS[name], hv.interval_mesh(16, grading=2)
    build = functools.partial(entry.build, degree=1, space="quadrature")
    x = hv.solve(build(mesh), start=entry.start).solution
    bound, error = hv.estimate_error(build, mesh, x), x.l2_error(entry.solution())
    assert bound.guaranteed and error <= bound.value <= 1.2 * error


def test_outer_approximation_where_its_first_subproblem_is_solved_inside_the_box():
    problem = PROBLEMS["integral-operator"].build(hv.interval_mesh(20, grading=2))
    assert hv.solve(problem, hv.OuterApproximation(), tol=1e-3).converged
