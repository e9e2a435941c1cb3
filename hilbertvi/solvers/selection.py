"""The built-in methods by name, and the choice among them."""

import inspect
from typing import Any

from hilbertvi.problems.equilibrium import as_split
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.solvers.anchored.fspa import FSPA
from hilbertvi.solvers.anchored.halpern import Halpern
from hilbertvi.solvers.anchored.haugazeau import HybridExtragradient
from hilbertvi.solvers.anchored.inertial_tseng import InertialTseng
from hilbertvi.solvers.anchored.tikhonov import Tikhonov
from hilbertvi.solvers.ascent import methods as ascent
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
from hilbertvi.solvers.split import algorithms as split_algorithms
from hilbertvi.solvers.split.cq import CQ
from hilbertvi.solvers.split.penalty import SplitPenalty
from hilbertvi.spaces.introspection import names_in_code
from hilbertvi.spaces.validation import describe, require_choice

# Fastest first: with no method given, the first that fits and suits is taken.
METHODS: dict[str, type[Method]] = {
    "split-penalty": SplitPenalty,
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
    "cq": CQ,
    "split-projected-gradient": split_algorithms.SplitProjectedGradient,
    "split-proximal": split_algorithms.SplitProximal,
    "equilibrium-then-split": split_algorithms.EquilibriumThenSplit,
    "split-envelope": split_algorithms.SplitEnvelope,
    "split-halpern": split_algorithms.SplitHalpern,
    "infinite-step": ascent.InfiniteStep,
    "subgradient-ascent": ascent.SubgradientAscent,
    "conditional-gradient": ascent.ConditionalGradient,
    "iterated-linear-optimization": ascent.IteratedLinearOptimization,
}
SPLIT_NAMES = {"coupling", "split_residual", "split_misfit", "split_penalty"}
KINDS = {"inequality": "variational inequality", "split": "SplitProblem", "maximization": "ConvexMaximization"}


def as_method(method: Any) -> Method:
    if isinstance(method, str):
        name = method.lower().replace("_", "-")
        require_choice("method", name, METHODS)
        return METHODS[name]()
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an instance: write {method.__name__}(), with the parentheses")
    if not isinstance(method, Method):
        raise TypeError(f"method must be a Method, such as Extragradient(), or its name, not {describe(method)}")
    return method


def misfit(method: Method, problem: VariationalInequality) -> str | None:
    kinds = method._kinds or (("inequality",) if isinstance(method, tuple(METHODS.values())) else tuple(KINDS))
    return method.misfit(problem) if problem.family_name in kinds else f"it is for a {KINDS[kinds[0]]}"


def _treats_split_condition(method: Method, problem: VariationalInequality) -> bool:
    """A user's method does if its code names the split condition, or if it refuses the inequality without one."""
    if method._kinds is not None or isinstance(method, tuple(METHODS.values())):
        return method._kinds is not None
    functions = [f for kind in type(method).__mro__ for f in vars(kind).values() if inspect.isfunction(f)]
    if any(name in SPLIT_NAMES for f in functions for name in names_in_code(f.__code__)):
        return True
    return method.misfit(as_split(problem).problem) is not None


def choose_method(problem: VariationalInequality, requested: Any) -> Method:
    """The requested method if it fits the problem, or by default the fastest that does."""
    if requested is None:
        cause = "no method can solve this problem"
        for kind in METHODS.values():
            if (method := kind()).is_good_default(problem) and misfit(method, problem) is None:
                return method
    else:
        method = as_method(requested)
        if problem.family_name == "split" and not _treats_split_condition(method, problem):
            method = SplitPenalty(method)
        if (reason := misfit(method, problem)) is None:
            return method
        cause = f"{method!r} cannot solve this problem: {reason}"
    fitting = [candidate for kind in METHODS.values() if misfit(candidate := kind(), problem) is None]
    if fitting and requested is None:
        return fitting[0]
    if fitting:
        raise ValueError(f"{cause}. Methods that fit: {', '.join(map(repr, fitting))}.")
    raise ValueError(
        f"{cause}. No built-in method fits {problem.feasible_set!r}; give it a project or cut method, "
        "or derive it from NodalSet."
    )
