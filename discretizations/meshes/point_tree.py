"""Finds the points that lie in each of many boxes. SciPy's tree searches only balls, which fit thin cells badly."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from hilbertvi.spaces.validation import Array

FIRST_LEVEL = 2  # whose four nodes are each tried on every box
PAIRS_AT_ONCE = 2**15  # of a box and a node, so that their arrays stay in the cache

# Given some boxes by index, and the least and largest coordinates of a node for each, it says which to keep.
Filter = Callable[[Array, Array, Array], Array]


class PointTree:
    """A complete k-d tree, with one point in each leaf. Coordinates run along the first axis."""

    def __init__(self, points: Array) -> None:
        count = points.shape[1]
        depth = (count - 1).bit_length()
        padded = np.pad(points, ((0, 0), (0, 2**depth - count)), constant_values=np.nan)
        self._order, self._levels = np.arange(2**depth), list[tuple[Array, Array]]()
        for level in range(depth + 1):
            nodes = padded[:, self._order].reshape(len(points), 2**level, -1)
            low, high = np.fmin.reduce(nodes, axis=2), np.fmax.reduce(nodes, axis=2)
            self._levels.append((low, high))
            widest = nodes[np.nan_to_num(high - low).argmax(axis=0), np.arange(2**level)]
            halves = np.argpartition(widest, widest.shape[1] // 2, axis=1)
            self._order = np.take_along_axis(self._order.reshape(halves.shape), halves, axis=1).ravel()

    def within(self, low: Array, high: Array, keep: Filter | None = None) -> Iterator[tuple[Array, Array]]:
        """In batches, the index of a box and that of a point in it.

        `keep` is asked of every such pair, and of the nodes on the way where a box meets many.
        """
        # Most boxes are far from all points, and the first levels tell that quickest for all boxes at once.
        least, largest = self._levels[min(FIRST_LEVEL, len(self._levels) - 1)]
        is_near = np.zeros(low.shape[1], bool)
        for node in range(least.shape[1]):
            is_near |= ((low <= largest[:, node, None]) & (high >= least[:, node, None])).all(axis=0)
        near = np.flatnonzero(is_near)
        waiting: list[tuple[int, Array, Array]] = [(0, near, np.zeros(len(near), np.int64))]
        while waiting:
            level, boxes, nodes = waiting.pop()
            if (middle := len(boxes) // 2) > PAIRS_AT_ONCE:
                waiting += [(level, boxes[middle:], nodes[middle:]), (level, boxes[:middle], nodes[:middle])]
                continue
            least, largest = self._levels[level]
            for axis in range(len(low)):
                meets = (low[axis][boxes] <= largest[axis][nodes]) & (high[axis][boxes] >= least[axis][nodes])
                boxes, nodes = boxes[meets], nodes[meets]
            is_leaf = level == len(self._levels) - 1
            if keep and len(boxes) and (is_leaf or len(boxes) > 16 * np.count_nonzero(np.diff(boxes, prepend=-1))):
                kept = keep(boxes, least[:, nodes], largest[:, nodes])
                boxes, nodes = boxes[kept], nodes[kept]
            if is_leaf:
                yield boxes, self._order[nodes]
            elif len(boxes):
                waiting.append((level + 1, boxes.repeat(2), (2 * nodes[:, None] + [0, 1]).ravel()))
