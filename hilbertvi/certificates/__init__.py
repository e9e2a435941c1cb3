"""The optimality residuals on which the driver stops. They are computed apart from the method."""

from typing import Any

from hilbertvi.certificates.base import Certificate
from hilbertvi.certificates.cuts import Bound, CutKKT, GapAndViolation
from hilbertvi.certificates.kkt import KKT
from hilbertvi.certificates.natural import Natural
from hilbertvi.certificates.nodal import NodalBound
from hilbertvi.solvers.method import CutMethod, Method
from hilbertvi.solvers.newton import Newton
from hilbertvi.spaces.space import Vector


def certificate_for(problem: Any, method: Method, start: Vector) -> Certificate:
    if type(method) is Newton and problem._nodal is not None and problem.space._gram.weights is None:
        return NodalBound(problem, problem._nodal, start)
    value = problem.operator(start)
    if method._certificate == "bound":
        return Bound(problem, start, value)
    inner: Any = getattr(method, "method", method)
    if method._certificate == "gap":
        return GapAndViolation(problem, start, value, inner.alpha)
    projects = problem._has_prox()
    if not isinstance(inner, CutMethod) and (method._certificate == "kkt" or not projects):
        splitting = problem._splitting()
        if splitting is not None and splitting.constraints:
            return KKT(problem, splitting, start, value)
    if projects:
        return Natural(problem, start, value)
    if problem.feasible_set.offers("cut"):
        return CutKKT(problem, start, value)
    raise ValueError(f"no residual can certify a solution on {problem.feasible_set!r}; give it a project or cut method")
