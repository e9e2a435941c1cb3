"""The built-in methods by name, and the choice among them."""

from typing import Any

from hilbertvi.solvers.accelerated_gradient import AcceleratedGradient
from hilbertvi.solvers.augmented_lagrangian import AugmentedLagrangian
from hilbertvi.solvers.cutting_planes import CuttingPlanes
from hilbertvi.solvers.extragradient import Extragradient
from hilbertvi.solvers.forward_backward_forward import ForwardBackwardForward
from hilbertvi.solvers.fspa import FSPA
from hilbertvi.solvers.halpern import Halpern
from hilbertvi.solvers.haugazeau import HybridExtragradient
from hilbertvi.solvers.lbfgs import LBFGS
from hilbertvi.solvers.method import Method
from hilbertvi.solvers.newton import Newton
from hilbertvi.solvers.outer_approximation import OuterApproximation
from hilbertvi.solvers.projected_gradient import ProjectedGradient
from hilbertvi.solvers.subgradient_extragradient import RelaxedExtragradient, SubgradientExtragradient
from hilbertvi.solvers.tikhonov import Tikhonov
from hilbertvi.spaces.validation import describe, require_choice

# Fastest first: with no method given, the first that fits is taken.
METHODS: dict[str, type[Method]] = {
    "newton": Newton,
    "augmented-lagrangian": AugmentedLagrangian,
    "outer-approximation": OuterApproximation,
    "cutting-planes": CuttingPlanes,
    "lbfgs": LBFGS,
    "accelerated-gradient": AcceleratedGradient,
    "extragradient": Extragradient,
    "forward-backward-forward": ForwardBackwardForward,
    "projected-gradient": ProjectedGradient,
    "subgradient-extragradient": SubgradientExtragradient,
    "tikhonov": Tikhonov,
    "fspa": FSPA,
    "hybrid-extragradient": HybridExtragradient,
    "halpern": Halpern,
    "relaxed-extragradient": RelaxedExtragradient,
}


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


def choose_method(problem: Any, requested: Any) -> Method:
    """The requested method if it fits the problem, or by default the fastest that does."""
    method = None if requested is None else as_method(requested)
    reason = method and method.misfit(problem)
    if method is not None and reason is None:
        return method
    fitting = [candidate for kind in METHODS.values() if (candidate := kind()).misfit(problem) is None]
    if method is None and fitting:
        return next((candidate for candidate in fitting if candidate._suits(problem)), fitting[0])
    cause = "no method can solve this problem" if method is None else f"{method!r} cannot solve this problem: {reason}"
    if fitting:
        raise ValueError(f"{cause}. Methods that fit: {', '.join(map(repr, fitting))}.")
    raise ValueError(
        f"{cause}. No built-in method fits {problem.feasible_set!r}; give the set a project or cut method."
    )
