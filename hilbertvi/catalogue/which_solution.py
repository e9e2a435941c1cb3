"""F(u) = (∫u − 1)·1 on u ≥ 0. Every probability density solves it, so the method decides which one is found."""

import math
from collections.abc import Callable

import numpy as np

from hilbertvi.catalogue.entry import Entry, l2_space
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.spaces.operators.low_rank import LowRank
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.validation import Array


def build(mesh: Mesh, degree: int = 0, space: str = "l2") -> VariationalInequality:
    H = l2_space(mesh, degree, space)
    one = H.project(1)
    return VariationalInequality(LowRank(one, one) - one, Box(H, lower=0))


def start(t: Array) -> Array:
    return 4 * t - 2


def nearest() -> Callable[[Array], Array]:
    """The solution that is nearest to the start."""
    return lambda t: np.maximum(4 * t - 4 + 2 * math.sqrt(2), 0)


SUMMARY = "every density is a solution; the error is to the one nearest the start"
ENTRIES = (
    Entry(
        "which-solution", SUMMARY, build, nearest, start=start, method="fspa", tol=1e-6, solution_depends_on_start=True
    ),
)
