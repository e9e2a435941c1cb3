"""The taut string: the least change to a sequence of increments that keeps their running sum in a tube."""

import numpy as np
from scipy.optimize import isotonic_regression

from hilbertvi.spaces.validation import EPS, Array


def taut_string(increments: Array, lengths: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Minimises Σ lengthᵢ·slopeᵢ² subject to lower ≤ cumsum(increments + lengths·slopes) ≤ upper.

    Returns the slopes, and which of the sums touch a bound (−1 lower, 1 upper, else 0).

    Against one bound alone the slopes are an isotonic regression. Where that string crosses the
    other bound furthest, the true one touches that bound, which splits the problem in two. So the
    loop runs once for each switch between the bounds, whatever the number of increments.
    """
    n = len(increments)
    slopes, state = np.zeros(n), np.zeros(n, np.int8)
    pinned = np.flatnonzero(lower == upper)
    state[pinned] = -1
    starts, stops = np.append(0, pinned + 1), np.append(pinned + 1, n)
    left, right = np.append(0.0, lower[pinned]), np.append(lower[pinned], np.nan)
    single = (stops - starts == 1) & ~np.isnan(right)
    cells = starts[single]
    slopes[cells] = (right[single] - left[single] - increments[cells]) / lengths[cells]
    pending = list(zip(starts[~single], stops[~single], left[~single], right[~single], strict=True))

    while pending:
        start, stop, first, last = pending.pop()  # `last` is NaN where the end is free
        if start == stop:
            continue
        part, inner = slice(start, stop), slice(start, stop if np.isnan(last) else stop - 1)
        count = inner.stop - start
        chord = 0.0 if np.isnan(last) else (last - first - increments[part].sum()) / lengths[part].sum()
        slopes[part] = chord
        sums = first + np.cumsum(increments[inner] + chord * lengths[inner])
        below, above = (lower[inner] - sums).max(initial=0), (sums - upper[inner]).max(initial=0)
        if not max(below, above) > 0:
            continue
        side, near, far = (-1, lower, upper) if below > above else (1, upper, lower)
        heights = near[inner] if np.isnan(last) else np.append(near[inner], last)
        slopes[part], touching = _one_sided(increments[part], lengths[part], heights, first, side, np.isnan(last))
        sums = first + np.cumsum(increments[inner] + lengths[inner] * slopes[inner])
        crossing = side * (far[inner] - sums)
        worst = int(crossing.argmax())
        if crossing[worst] > 4 * EPS * abs(sums[worst]):
            split = start + worst
            state[split] = -side
            pending += [(start, split + 1, first, far[split]), (split + 1, stop, far[split], last)]
        else:
            state[start + touching[touching < count]] = side
    return slopes, state


def _one_sided(
    increments: Array, lengths: Array, heights: Array, first: float, side: int, free_end: bool
) -> tuple[Array, Array]:
    slopes, bounded = np.zeros(len(increments)), np.flatnonzero(np.isfinite(heights))
    reach, gaps = bounded[-1] + 1, len(bounded) < len(heights)
    if gaps:
        starts = np.append(0, bounded[:-1] + 1)
        increments, lengths = (np.add.reduceat(a[:reach], starts) for a in (increments, lengths))
        heights = heights[bounded]
    fit = isotonic_regression(
        (np.diff(heights, prepend=first) - increments) / lengths, weights=lengths, increasing=side > 0
    )
    values, ends = fit.x, fit.blocks[1:] - 1
    if free_end:  # past its last contact the string is slack
        ends = ends[side * values[ends] < 0]
        values[ends[-1] + 1 if len(ends) else 0 :] = 0
    slopes[:reach] = np.repeat(values, np.diff(bounded, prepend=-1)) if gaps else values
    return slopes, bounded[ends]
