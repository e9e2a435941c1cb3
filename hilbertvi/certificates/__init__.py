"""The optimality residuals on which the driver stops. They are computed apart from the method."""

from typing import Any

import numpy as np

from hilbertvi.certificates.base import Certificate
from hilbertvi.certificates.cuts import Bound, CutKKT, GapAndViolation
from hilbertvi.certificates.equilibrium import AcrossJumps, WithSplit
from hilbertvi.certificates.kkt import KKT
from hilbertvi.certificates.natural import Natural
from hilbertvi.certificates.nodal import NodalBound
from hilbertvi.certificates.stationarity import LinearGap, Normalized
from hilbertvi.problems.equilibrium import EquilibriumProblem
from hilbertvi.solvers.method import CutMethod, Method
from hilbertvi.solvers.newton import Newton
from hilbertvi.spaces.space import Vector


def certificate_for(problem: Any, method: Method, start: Vector) -> Certificate:
    certificate = _for_inequality(problem, method._delegate(problem), start, method._delegate(problem) is method)
    return WithSplit(problem, certificate, start) if problem._kind == "split" else certificate


def _for_inequality(problem: Any, method: Any, start: Vector, direct: bool) -> Certificate:
    C, projects = problem.feasible_set, problem._has_prox()
    if direct and type(method) is Newton and problem._nodal is not None and problem.space._gram.weights is None:
        return NodalBound(problem, problem._nodal, start)
    value = problem.operator(start)
    if problem._kind == "maximization" and projects:
        return Normalized(problem, start, value)
    if method._certificate == "bound":
        return Bound(problem, start, value)
    if method._certificate == "gap":
        return GapAndViolation(problem, start, value, method.alpha)
    if not isinstance(method, CutMethod) and (method._certificate == "kkt" or not projects):
        splitting = problem._splitting()
        if splitting is not None and splitting.constraints:
            return KKT(problem, splitting, start, value)
    if projects and method._feasible:
        return Natural(problem, start, value, _off_center(C))
    if projects:
        jumpy = isinstance(getattr(problem, "problem", problem), EquilibriumProblem)
        return (AcrossJumps if jumpy else Natural)(problem, start, value)
    if C.offers("maximize") and (method._feasible or problem._kind == "maximization"):
        return LinearGap(problem, start, value)
    if C.offers("cut"):
        return CutKKT(problem, start, value)
    raise ValueError(f"no residual can certify a solution on {C!r}; give it a project or cut method")


def _off_center(C: Any) -> Vector:
    """A feasible point at which to take the scale, and which no symmetry makes a solution."""
    if (chart := C._chart(1.0)) is None:
        return C.project(C.space.zero())
    return chart.point(chart.normalized(chart.center * (1.5 + np.sin(np.arange(len(chart.center))))))
