"""Small affine variational inequalities on polyhedra."""

import numpy as np

from hilbertvi.spaces.validation import Array


def affine_on_polyhedron(A: Array, b: Array, normals: Array, offsets: Array) -> tuple[Array, Array] | None:
    """x and λ ≥ 0 with Ax − b + normals·λ = 0, complementary to offsets − normalsᵀx ≥ 0. None if Lemke's method fails.

    A has a positive definite symmetric part, and the columns of `normals` have length one or zero.
    """
    solved = np.linalg.solve(A, np.column_stack([b, normals]))
    active = _lemke(normals.T @ solved[:, 1:], offsets - normals.T @ solved[:, 0])
    if active is None:
        return None
    # The tableau holds A⁻¹, which can be huge where the active constraints alone fix x.
    size, N = np.abs(A).max(), normals[:, active]
    system = np.block([[A / size, N], [N.T, np.zeros((len(active), len(active)))]])
    try:
        found = np.linalg.solve(system, np.append(b / size, offsets[active]))
    except np.linalg.LinAlgError:
        return None
    return found[: len(b)], np.bincount(active, size * found[len(b) :].clip(0), len(offsets))


def _lemke(M: Array, q: Array) -> Array | None:
    """The λ that are basic in a solution of 0 ≤ λ ⊥ Mλ + q ≥ 0."""
    m = len(q)
    if q.min(initial=0) >= 0:
        return np.zeros(0, int)
    tableau = np.column_stack([np.eye(m), -M / (np.abs(M).max() or 1.0), -np.ones(m), q / np.abs(q).max()])
    basis, entering, row = np.arange(m), 2 * m, int(q.argmin())
    for _ in range(50 * m + 50):
        pivot = tableau[row] / tableau[row, entering]
        tableau -= np.outer(tableau[:, entering], pivot)
        tableau[row], leaving, basis[row] = pivot, basis[row], entering
        artificial = np.flatnonzero(basis == 2 * m)
        if not len(artificial) or tableau[artificial[0], -1] <= 1e-16:
            return basis[(basis >= m) & (basis < 2 * m)] - m
        entering = (leaving + m) % (2 * m)
        column = tableau[:, entering]
        if not len(rows := np.flatnonzero(column > 1e-14 * np.abs(column).max())):
            return None
        ratios = tableau[rows, -1].clip(0) / column[rows]
        tied = rows[ratios <= ratios.min() * (1 + 1e-13)]
        row = artificial[0] if artificial[0] in tied else tied[column[tied].argmax()]
    return None
