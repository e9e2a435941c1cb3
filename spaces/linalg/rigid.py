"""The rigid motions that a body's stiffness does not resist, and what its constraints make of them."""

from __future__ import annotations

import numpy as np

from hilbertvi.spaces.linalg.layout import Layout
from hilbertvi.spaces.validation import Array, Matrix

UNRESISTED = 1e-13  # of the forces that would have to cancel
NEGLIGIBLE = 1e-9  # of a motion's largest entry, or of the work that would have to cancel
BEARING = 1e-5  # of the largest reaction


def free_motions(form: Matrix, layout: Layout, constraints: list[Matrix]) -> Array | None:
    """Rigid motions, in columns whose largest entry is one. They leave the rows of the `constraints` unchanged."""
    if layout.near_null is None:
        return None
    motions = np.linalg.qr(layout.near_null)[0]
    effects = [A @ motions / (np.linalg.norm(abs(A) @ np.abs(motions)) or 1.0) for A in (form, *constraints)]
    _, sizes, mixtures = np.linalg.svd(np.vstack(effects), full_matrices=False)
    found = motions @ mixtures[sizes < UNRESISTED].T
    return found / np.abs(found).max(axis=0) if found.size else None


def require_held(form: Matrix, layout: Layout, constraints: list[Matrix]) -> None:
    if free_motions(form, layout, constraints) is not None:
        raise ValueError(
            "the body is free to move: a translation or a rotation meets no resistance, so the solution is not unique "
            "or does not exist. Hold it with dirichlet= or fixed=, for example on a line of symmetry."
        )


def leaving_at_rest(motions: Array, effects: Array, negligible: float = NEGLIGIBLE) -> Array:
    """The combinations of the motions whose `effects` vanish. Those are rows, such as the motions of held unknowns."""
    if not motions.size:
        return motions
    rows = np.vstack([effects, np.zeros((motions.shape[1],) * 2)])
    _, sizes, mixtures = np.linalg.svd(rows, full_matrices=False)
    return np.asarray(motions @ mixtures[sizes < negligible].T)


def is_borne(motions: Array, reactions: Array, is_fixed: Array) -> bool:
    """A round body can turn on the nodes that bear it, though others would stop it in the end."""
    sizes = np.abs(reactions)
    return not leaving_at_rest(motions, motions[is_fixed | (sizes > BEARING * sizes.max())], BEARING / 10).size


def require_supported(motions: Array, force: Array, lower: Array, upper: Array) -> None:
    """Refuses loads that do work along a motion which no bound stops. `force` is minus the load."""
    from scipy.optimize import linprog

    rows, work = np.vstack([-motions[np.isfinite(lower)], motions[np.isfinite(upper)]]), force @ motions
    if scale := float((np.abs(force) @ np.abs(motions)).max()):
        found = linprog(work / scale, rows, np.zeros(len(rows)), bounds=(-1, 1))
        if found.success and found.fun < -1e-6:
            raise ValueError(
                "the loads pull or tip the body away from its obstacle and nothing else holds it, so there is no "
                "solution. Check their signs, or hold the body with dirichlet= or fixed=."
            )


def settled(motions: Array, x: Array, force: Array, free: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Lets the body fall until its bounds stop every motion. Returns the point, and the unknowns that are still free.

    Along a motion on which no force works, it holds the unknown that would move most, which costs nothing.
    """
    free = free.copy()
    while (motions := leaving_at_rest(motions, motions[~free])).size:
        work = force @ motions
        fall = -motions @ work / (np.abs(work).max() or 1.0)
        is_pushed = np.abs(work).max() > NEGLIGIBLE * (np.abs(force) @ np.abs(motions)).max()
        ahead = np.where(fall > 0, upper, lower)
        stoppers = np.flatnonzero(free & np.isfinite(ahead) & (np.abs(fall) > 10 * NEGLIGIBLE))
        if is_pushed and len(stoppers):
            lengths = (ahead - x)[stoppers] / fall[stoppers]
            first = stoppers[lengths.argmin()]
            x = np.where(free, x + lengths.min() * fall, x).clip(lower, upper)
            x[first] = ahead[first]
        else:
            first = np.abs(motions[:, 0]).argmax()
        free[first] = False
        if np.abs(motions[first]).max() < 10 * NEGLIGIBLE:
            break
    return x, free
