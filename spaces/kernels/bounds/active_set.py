"""The affine variational inequality on a box: lower ≤ x ≤ upper, with Ax − b pushing only against bounds.

A may be nonsymmetric, with a positive definite symmetric part. A state is −1 on the lower bound,
1 on the upper, and 0 between.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hilbertvi.spaces.kernels.linear.factorization import Factorization
from hilbertvi.spaces.validation import EPS, Array, Matrix

Product = Callable[[Array], Array]

ACTIVE_SET_STEPS = 20  # about the cost of the interior-point method that takes over


class BoxSolution(NamedTuple):
    x: Array
    state: Array
    free_block: Factorization


def solve_on_box(
    A: Matrix, b: Array, lower: Array, upper: Array, state: Array, definite: bool, product: Product | None = None
) -> BoxSolution:
    """Primal-dual active sets from a guess of the state.

    They can cycle unless A is an M-matrix, and for a stiffness matrix they move the free boundary
    by one cell a step. An interior-point method does neither, so it supplies a new guess if they
    do not settle.

    `product` computes Ax with less rounding than the assembled matrix does, and refines each solve.
    """
    A = sp.csr_array(A)
    state = np.where(lower == upper, -1, state).astype(np.int8)
    solution, settled = _active_sets(A, b, lower, upper, state, definite, product)
    if settled:
        return solution
    x, state = _interior_point(A, b, lower, upper, solution.x, definite)
    solution, settled = _active_sets(A, b, lower, upper, state, definite, product)
    return solution if settled else BoxSolution(x, state, _free_block(A, state, definite))


def next_state(state: Array, x: Array, force: Array, noise: Array, lower: Array, upper: Array) -> Array:
    """Binds free unknowns that cross a bound, and releases those whose force Ax − b pulls them off one."""
    slack = 16 * EPS * np.abs(x).max(initial=0)
    crossing = (x - upper > slack).astype(np.int8) - (lower - x > slack)
    released = (state * force > noise) & (lower < upper)
    return np.where(state == 0, crossing, state * ~released)


def _free_block(A: Matrix, state: Array, definite: bool) -> Factorization:
    free = np.flatnonzero(state == 0)
    return Factorization(A[free][:, free], definite)


def _active_sets(
    A: Matrix, b: Array, lower: Array, upper: Array, state: Array, definite: bool, product: Product | None
) -> tuple[BoxSolution, bool]:
    magnitudes, seen = abs(A), set()
    while True:
        free, block = state == 0, _free_block(A, state, definite)
        x = np.where(free, 0.0, np.where(state < 0, lower, upper))
        x[free] = block.solve((b - A @ x)[free])
        for _ in range(2 if product else 0):
            x[free] += block.solve((b - product(x))[free])  # type: ignore[misc]
        noise = 16 * EPS * (magnitudes @ np.abs(x) + np.abs(b))
        following = next_state(state, x, A @ x - b, noise, lower, upper)
        seen.add(state.tobytes())
        if following.tobytes() in seen or len(seen) >= ACTIVE_SET_STEPS:
            return BoxSolution(np.clip(x, lower, upper), state, block), np.array_equal(following, state)
        state = following


def _interior_point(
    A: Matrix, b: Array, lower: Array, upper: Array, guess: Array, definite: bool
) -> tuple[Array, Array]:
    """Mehrotra's predictor-corrector on the unknowns that are not pinned."""
    result = np.where(lower == upper, lower, 0.0)
    state = np.full(len(b), -1, np.int8)
    loose = lower < upper
    b, A, lower, upper = (b - A @ result)[loose], A[loose][:, loose], lower[loose], upper[loose]
    margin = np.minimum(0.1 * (np.abs(guess).max() or 1.0), (upper - lower) / 2)
    x, diagonal = np.clip(guess[loose], lower + margin, upper - margin), A.diagonal()

    # Each finite bound is a row of G, with slack s = Gx − h and multiplier z.
    below, above = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
    index, sign = np.concatenate([below, above]), np.repeat([1.0, -1.0], [len(below), len(above)])
    G = sp.csr_array((sign, (np.arange(len(index)), index)), shape=(len(index), len(x)))
    s = np.maximum(G @ x - np.concatenate([lower[below], -upper[above]]), margin[index])
    weights = diagonal[index] * margin[index] ** 2
    z = weights / s
    for _ in range(100):
        if (gap := (s * z / weights).mean()) < 1e-30:
            break
        system = Factorization(A + sp.diags_array(np.bincount(index, z / s, len(x))), definite)
        target = np.zeros(len(s))
        for corrected in (False, True):
            dx = system.solve(b - A @ x + G.T @ (target / s))
            ds = G @ dx
            dz = (target - z * ds) / s - z
            step = 1 / max(1.0, (-ds / s).max() / 0.995, (-dz / z).max() / 0.995)
            if not corrected:
                predicted = ((s + step * ds) * (z + step * dz) / weights).mean()
                target = (predicted / gap) ** 3 * gap * weights - step * ds * dz
        x, s, z = x + step * dx, s + step * ds, z + step * dz
    binding, inner_state = z > diagonal[index] * s, np.zeros(len(x), np.int8)
    inner_state[index[binding]] = -sign[binding]
    result[loose], state[loose] = np.clip(x, lower, upper), inner_state
    return result, state
