"""The residuals and estimates of the error on which the driver stops. They are computed apart from the method."""

from hilbertvi.certificates.base import Certificate
from hilbertvi.certificates.cones import ConeKKT
from hilbertvi.certificates.cuts import Bound, CutKKT, GapAndViolation
from hilbertvi.certificates.equilibrium import AcrossJumps, WithSplit
from hilbertvi.certificates.kkt import KKT, RowsKKT
from hilbertvi.certificates.natural import Natural
from hilbertvi.certificates.nodal import NodalBound, NodalNatural
from hilbertvi.certificates.stationarity import LinearGap, Normalized
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.method import Evidence, Method

CERTIFICATES: dict[Evidence, tuple[type[Certificate], ...]] = {
    Evidence.NODAL: (NodalNatural, NodalBound),
    Evidence.STATIONARY: (Normalized,),
    Evidence.NATURAL: (AcrossJumps, Natural),
    Evidence.KKT: (KKT,),
    Evidence.ROWS: (RowsKKT,),
    Evidence.CONES: (ConeKKT,),
    Evidence.LINEAR_GAP: (LinearGap,),
    Evidence.CUTS: (CutKKT,),
    Evidence.BOUND: (Bound,),
    Evidence.GAP: (GapAndViolation,),
}


def certificate_for(problem: VariationalInequality, method: Method) -> Certificate:
    """The first that the method accepts and the problem allows."""
    for evidence in method.certificates(problem):
        for kind in CERTIFICATES[evidence]:
            if kind.fits(problem):
                certificate = kind(problem, method)
                return WithSplit(certificate, method) if WithSplit.fits(problem) else certificate
    raise ValueError(f"no residual can certify a solution on {problem.feasible_set!r}; give it a project or cut method")
