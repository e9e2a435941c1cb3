"""A lower bound on the modulus of strong monotonicity of an operator in L², from its expression."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hilbertvi.discretizations.assembly.chains import Chain, NotAffineError, adjoint_chain, chains_of
from hilbertvi.discretizations.assembly.definitions import UNKNOWN, Integrate, Kernel, NoGuaranteeError
from hilbertvi.discretizations.bounds.coefficients import least_on_cells
from hilbertvi.discretizations.bounds.images import Images, crude_range
from hilbertvi.discretizations.bounds.kernel_images import KernelImages
from hilbertvi.discretizations.bounds.refining import refined_at_worst
from hilbertvi.discretizations.bounds.resolution import Resolution, Tolerance
from hilbertvi.discretizations.bounds.true_prox import clipped
from hilbertvi.discretizations.expressions.calculus import is_continuous_in, partials
from hilbertvi.discretizations.expressions.expression import (
    ONE,
    ZERO,
    Expression,
    leaf,
    leaves,
    linear_combination,
    substitute,
)
from hilbertvi.discretizations.meshes.mesh import Mesh

UNKNOWN_MODULUS = "F is not known to be strongly monotone; if it is, declare its modulus with strong_monotonicity="
DEGREES = {1: 2, 2: 3, 3: 2}  # of the space that a kernel is projected onto, by the dimension
MAX_CELLS, MAX_ROUNDS = {1: 1060, 2: 20_000, 3: 20_000}, 16  # limits on refining that space's mesh
SMOOTH_FRACTION, ROUGH_FRACTION = 0.003, 0.6  # of the modulus, for what the space misses of a kernel


def modulus_of(F: Expression, lower: Expression, upper: Expression, mesh: Mesh) -> float:
    """Between functions within these bounds. Terms that are not local must be affine."""
    local, chains = ZERO, dict[Chain, float]()
    for term, weight in linear_combination(F).items():
        if not any("unknown" in node.kinds for node in leaves([term], "nonlocal")):
            local = local + weight * term
            continue
        try:
            found = list(chains_of(term))
        except NotAffineError:
            raise NoGuaranteeError(UNKNOWN_MODULUS) from None
        for chain, factor in found:
            # An operator and its adjoint have the same symmetric part.
            key = adjoint_chain(chain) if adjoint_chain(chain) in chains else chain
            chains[key] = chains.get(key, 0.0) + weight * factor
    known = _least_slope(local, lower, upper, mesh)
    if not known > 0:
        raise NoGuaranteeError(UNKNOWN_MODULUS)
    modulus = known + sum(_least_eigenvalue(chain, weight, known, mesh) for chain, weight in chains.items() if weight)
    if not modulus > 0:
        raise NoGuaranteeError(UNKNOWN_MODULUS)
    return modulus


def _least_slope(local: Expression, lower: Expression, upper: Expression, mesh: Mesh) -> float:
    slope = partials(local, "unknown").get(UNKNOWN.operation, ZERO)
    if "nonlocal" in slope.kinds or not is_continuous_in(local, "unknown"):
        raise NoGuaranteeError(UNKNOWN_MODULUS)
    if "unknown" not in slope.kinds:
        return float(least_on_cells(slope, mesh).min())
    values = clipped(leaf("uncertainty", source=math.inf), lower, upper)
    return crude_range(substitute(slope, {UNKNOWN: values}), mesh)[0]


def _least_eigenvalue(chain: Chain, weight: float, known: float, mesh: Mesh) -> float:
    """A lower bound for the symmetric part."""
    middle: Any = chain[len(chain) // 2] if len(chain) % 2 else Integrate()
    if (
        chain == adjoint_chain(chain)
        and weight > 0
        and (middle == Integrate() or least_on_cells(middle, mesh).min() >= 0)
    ):
        return 0.0
    if len(chain) == 1 and isinstance(middle, Kernel):
        images, unresolved = _resolving(middle, mesh, known / abs(weight))
        return min(weight * own for own in images.spectrum()) - abs(weight) * unresolved
    if [step for step in chain if not isinstance(step, Expression)] == [Integrate()]:
        place = chain.index(Integrate())
        a, b = (math.prod(part, start=ONE) for part in (chain[:place], chain[place + 1 :]))
        resolve = lambda f: Resolution(f, mesh, 3, Tolerance(0, 1e-4))
        product, error = resolve(a * b).integral()
        return (weight * product - abs(weight) * (error + resolve(a).norm() * resolve(b).norm())) / 2
    return -abs(weight) * math.prod(_norm(step, mesh) for step in chain)


def _norm(step: Any, mesh: Mesh) -> float:
    if isinstance(step, Expression):
        return -float(min(least_on_cells(step, mesh).min(), least_on_cells(-step, mesh).min()))
    if isinstance(step, Integrate):
        return float(mesh._measures.sum())
    return Images(mesh, DEGREES[mesh.dim]).of_kernel(step).norm()


def _resolving(kernel: Kernel, mesh: Mesh, scale: float) -> tuple[KernelImages, float]:
    """The kernel on a space that misses little of it against the scale, and the norm of what it misses."""
    while mesh.parent is not None:
        mesh = mesh.parent
    if mesh.dim == 1 == mesh.points.shape[1] and len(mesh.points) == mesh.num_cells + 1 > MAX_CELLS[1] // 16:
        mesh = Mesh(np.linspace(mesh.points.min(), mesh.points.max(), 17), np.arange(16)[:, None] + [0, 1])
    for _ in range(MAX_ROUNDS):
        images = Images(mesh, DEGREES[mesh.dim]).of_kernel(kernel)
        error = images.unresolved()
        fraction = SMOOTH_FRACTION if mesh.num_cells < 100 or mesh.dim > 1 else ROUGH_FRACTION
        if error.norm - error.floor <= fraction * scale:
            break
        if (finer := refined_at_worst(mesh, error.defects, MAX_CELLS[mesh.dim])) is None:
            break
        mesh = finer
    return images, error.norm
