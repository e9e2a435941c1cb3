"""Chooses how often to halve each cell, so that all come to hold about the same error."""

from __future__ import annotations

import math

import numpy as np

from hilbertvi.spaces.validation import Array

# A cell with far less error than the worst is left alone. The worst may hold a singularity, and then gains
# less from its halving than is foreseen.
MIN_SQUARE = 1 / 64
NEARLY_WORST = 1 / 3  # of the largest square: such cells may lie at the same singularity
SEARCH_STEPS = 14  # of bisection, which find the threshold on the squared indicators to 0.03%


def halvings(indicators: Array, possible: Array, dim: int, order: float, wanted: float, max_cells: float) -> Array:
    """How often to halve each cell: enough to bring the error down to `wanted`, within `max_cells`.

    Where the solution is smooth, the error is taken to fall as the `order`-th power of the size of the cells.
    `possible` limits the halvings of each cell. The worst cell that can be halved always is.
    """
    squares, reduction = indicators**2, 2 ** (-2 * order / dim)
    if not (largest := (squares * (possible > 0)).max()) > 0:
        return np.zeros(len(squares), int)
    near = np.flatnonzero((squares >= MIN_SQUARE * largest) & (possible > 0))
    rest, limits = squares.sum() - squares[near].sum(), np.minimum(possible[near], dim + 2)
    own = squares[near]
    logs = np.log(own / largest)
    # By the number of halvings of a cell: the cells that they add, and the fraction of its square that they keep.
    added, kept = 2 ** np.arange(dim + 3) - 1, reduction ** np.arange(dim + 3)

    def down_to(threshold: float) -> Array:
        return np.ceil((logs - threshold) / math.log(2 / reduction)).astype(int).clip(0, limits)

    finer, coarser = math.log(MIN_SQUARE), -1e-9
    for _ in range(SEARCH_STEPS):
        times = down_to(middle := (finer + coarser) / 2)
        too_many = len(squares) + added[times].sum() > max_cells
        if too_many or rest + own @ kept[times] <= wanted**2:
            finer = middle
        else:
            coarser = middle
    times, more = down_to(coarser), down_to(finer)
    # If the worst cells hold all others back, they would do so again. On a line, further levels cost little.
    if dim > 1 and finer == math.log(MIN_SQUARE):
        more = np.where(own > NEARLY_WORST * largest, limits, more)
    # Between the two lie cells with equal indicators, as on a uniform mesh. As many are added as there is room for.
    room = max_cells - len(squares) - added[times].sum()
    chosen = np.zeros(len(squares), int)
    chosen[near] = np.where(np.cumsum(added[more] - added[times]) <= room, more, times)
    return chosen
