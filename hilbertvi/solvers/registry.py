"""The built-in methods for plain inequalities, and how one is picked from a table of methods."""

from collections.abc import Mapping

from hilbertvi.problems.equilibrium import SplitProblem
from hilbertvi.problems.maximization import ConvexMaximization
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.anchored.fspa import FSPA
from hilbertvi.solvers.anchored.halpern import Halpern
from hilbertvi.solvers.anchored.haugazeau import HybridExtragradient
from hilbertvi.solvers.anchored.inertial_tseng import InertialTseng
from hilbertvi.solvers.anchored.tikhonov import Tikhonov
from hilbertvi.solvers.cuts.cutting_planes import CuttingPlanes
from hilbertvi.solvers.cuts.outer_approximation import OuterApproximation
from hilbertvi.solvers.cuts.subgradient_extragradient import RelaxedExtragradient, SubgradientExtragradient
from hilbertvi.solvers.first_order.accelerated_gradient import AcceleratedGradient
from hilbertvi.solvers.first_order.extragradient import Extragradient
from hilbertvi.solvers.first_order.forward_backward_forward import ForwardBackwardForward
from hilbertvi.solvers.first_order.golden_ratio import GoldenRatio
from hilbertvi.solvers.first_order.lbfgs import LBFGS
from hilbertvi.solvers.first_order.projected_gradient import ProjectedGradient
from hilbertvi.solvers.first_order.projection_contraction import ProjectionContraction
from hilbertvi.solvers.homotopy.fibre_path import BundlePathFollowing
from hilbertvi.solvers.homotopy.path_following import PathFollowing
from hilbertvi.solvers.method import Method
from hilbertvi.solvers.newton.augmented_lagrangian import AugmentedLagrangian
from hilbertvi.solvers.newton.interior_point import InteriorPoint
from hilbertvi.solvers.newton.semismooth import Newton
from hilbertvi.solvers.newton.sequential_qp import SequentialQP
from hilbertvi.solvers.newton.trust_region import TrustRegion
from hilbertvi.spaces.validation import describe, require_choice

Table = Mapping[str, type[Method]]

# Fastest first: with no method given, the first that fits and is a good default is taken.
FOR_INEQUALITIES: Table = {
    "path-following": PathFollowing,
    "interior-point": InteriorPoint,
    "sequential-qp": SequentialQP,
    "trust-region": TrustRegion,
    "newton": Newton,
    "augmented-lagrangian": AugmentedLagrangian,
    "outer-approximation": OuterApproximation,
    "cutting-planes": CuttingPlanes,
    "lbfgs": LBFGS,
    "accelerated-gradient": AcceleratedGradient,
    "extragradient": Extragradient,
    "forward-backward-forward": ForwardBackwardForward,
    "projected-gradient": ProjectedGradient,
    "golden-ratio": GoldenRatio,
    "projection-contraction": ProjectionContraction,
    "subgradient-extragradient": SubgradientExtragradient,
    "tikhonov": Tikhonov,
    "fspa": FSPA,
    "hybrid-extragradient": HybridExtragradient,
    "halpern": Halpern,
    "inertial-tseng": InertialTseng,
    "relaxed-extragradient": RelaxedExtragradient,
    "bundle-path-following": BundlePathFollowing,
}


def method_in(table: Table, method: object) -> Method:
    if isinstance(method, str):
        name = method.lower().replace("_", "-")
        require_choice("method", name, table)
        return table[name]()
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an instance: write {method.__name__}(), with the parentheses")
    if not isinstance(method, Method):
        raise TypeError(f"method must be a Method, such as Extragradient(), or its name, not {describe(method)}")
    return method


def name_in(table: Table, method: Method) -> str:
    """The name under which the table has the method, or for a user's that of its class."""
    return next((name for name, kind in table.items() if type(method) is kind), type(method).__name__)


def is_users(method: Method) -> bool:
    return not method.problem_types and set(type(method).__mro__).isdisjoint(FOR_INEQUALITIES.values())


def why_unsupported(method: Method, problem: VariationalInequality) -> str | None:
    kind = next(kind for kind in (SplitProblem, ConvexMaximization, VariationalInequality) if isinstance(problem, kind))
    kinds = method.problem_types or (VariationalInequality,)
    if kind in kinds or is_users(method):
        return method.why_unsupported(problem)
    return f"it is for a {'variational inequality' if kinds[0] is VariationalInequality else kinds[0].__name__}"


def picked(problem: VariationalInequality, requested: Method | None, table: Table) -> Method:
    """The requested method if it fits the problem, or by default the fastest that does."""
    if requested is None:
        cause = "no method can solve this problem"
        for kind in table.values():
            if (method := kind()).is_good_default(problem) and why_unsupported(method, problem) is None:
                return method
    elif (reason := why_unsupported(requested, problem)) is None:
        return requested
    else:
        cause = f"{requested!r} cannot solve this problem: {reason}"
    fitting = [method for kind in table.values() if why_unsupported(method := kind(), problem) is None]
    if fitting and requested is None:
        return fitting[0]
    if fitting:
        raise ValueError(f"{cause}. Methods that fit: {', '.join(map(repr, fitting))}.")
    raise ValueError(
        f"{cause}. No built-in method fits {problem.feasible_set!r}; give it a project or cut method, "
        "or derive it from NodalSet."
    )
