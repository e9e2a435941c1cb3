"""A flux that balances a residual, as a sum of the least such fluxes on the cells around each vertex.

The method is that of Braess and Schöberl (Math. Comp. 77, 2008), hybridised so that each patch is one small system
for multipliers on its facets. Whatever the patches fail to balance is measured and returned, so nothing rests on the
accuracy of their solution, nor on that of the function.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hilbertvi.discretizations.bounds.diffusion import Diffusion
from hilbertvi.discretizations.bounds.flux_element import flux_element
from hilbertvi.discretizations.bounds.residual import Residual
from hilbertvi.discretizations.elements.dofs import chunks
from hilbertvi.discretizations.meshes.affine import inverse_jacobians
from hilbertvi.spaces.validation import Array

BATCH_ENTRIES = 2**19  # in the matrices of the patches that are solved together
RIDGE = 1e-13  # for a patch in two pieces, which touch only at its vertex


def equilibrate(problem: Diffusion, residual: Residual) -> tuple[Array, Array]:
    """For each cell, the flux's norm in the inverse of the diffusion, and the total load that it leaves unbalanced."""
    patches = _Patches(problem, residual)
    outflows, sources = patches.outflows(), patches.total_sources()
    wanted = residual.on_facets @ patches.element.facet_shares.sum(axis=0)
    sides = np.bincount(problem.facet_numbers.ravel())
    missing = (wanted - problem.sum_on_facets(outflows)) * (~problem.is_fixed / sides)[:, None]
    outflows = (outflows + missing[problem.facet_numbers]).reshape(len(sources), -1)
    fluxes = np.hstack([outflows, patches.without_mean(sources)])
    squares = np.zeros(len(fluxes))
    for part in chunks(len(fluxes), fluxes.shape[1]):
        for mass, weights in zip(patches.element.mass, patches.resistance[part].T, strict=True):
            squares[part] += weights * np.einsum("ci,ci->c", fluxes[part] @ mass, fluxes[part])
    return np.sqrt(squares.clip(0)), sources.sum(axis=1) - outflows.sum(axis=1)


class _Corners(NamedTuple):
    """Cells that have a vertex of the batch at the same corner. Their outflows are base + response·multipliers."""

    cells: Array
    facets: Array  # the local numbers of those that meet at the corner
    places: Array  # of their multipliers, among those of the batch
    base: Array
    response: Array


class _Patches:
    def __init__(self, problem: Diffusion, residual: Residual) -> None:
        self._problem, self._residual, self._mesh = problem, residual, problem.mesh
        self.element = flux_element(self._mesh.dim, problem.space.degree)
        self.resistance = inverse_jacobians(problem.metric).reshape(self._mesh.num_cells, -1)  # the inverses
        self._per_facet = len(self.element.facet_test.nodes)
        self._test_weights = self.element.hat_moments.sum(axis=0) @ self.element.cell_shares.sum(axis=0)

    def sources(self, corner: int, cells: Array | slice) -> Array:
        """The moments of the divergence that the patch of this corner must have."""
        mesh, shares = self._mesh, self.element.cell_shares
        pushes = self._residual.pressure[mesh.sorted_cells[cells, corner]] * mesh._measures[cells]
        spread = self.element.hat_moments[corner] @ shares.sum(axis=0)
        return -self._residual.on_cells[cells] @ shares[corner] - np.outer(pushes, spread)

    def total_sources(self) -> Array:
        return np.asarray(sum(self.sources(corner, slice(None)) for corner in range(self._mesh.dim + 1)))

    def without_mean(self, sources: Array) -> Array:
        if sources.shape[1] == 1:
            return sources[:, :0]
        return sources - np.outer(sources.sum(axis=1), self._test_weights)

    def outflows(self) -> Array:
        """Shape (cells, facets of one, moments)."""
        mesh, vertices = self._mesh, self._problem.facet_vertices
        if mesh.dim == 1:  # each cell of a patch has one open end
            return np.stack([self.sources(corner, slice(None)).sum(axis=1) for corner in (1, 0)], axis=1)[:, :, None]
        # Patches are ranked by their numbers of facets, so that a batch has one size.
        sizes = np.bincount(vertices.ravel())
        by_size, rank = np.argsort(sizes, kind="stable"), np.empty(len(sizes), np.int64)
        rank[by_size] = np.arange(len(sizes))
        sizes = sizes[by_size]
        starts = np.append(0, np.cumsum(sizes))
        slots = np.argsort(rank[vertices].ravel(), kind="stable")  # each is a facet and one of its vertices
        self._slot_of = np.empty(vertices.shape, np.int64)
        self._slot_of.ravel()[slots] = np.arange(len(slots))
        cell_ranks = list(rank[mesh.sorted_cells].T)
        orders = [np.argsort(ranks, kind="stable") for ranks in cell_ranks]
        cell_ranks = [ranks[order] for ranks, order in zip(cell_ranks, orders, strict=True)]
        outflows = np.zeros((mesh.num_cells, mesh.dim + 1, self._per_facet))
        for first, last in self._batches(sizes):
            corners = [
                self._corners(corner, order[slice(*np.searchsorted(ranks, [first, last]))], starts[first])
                for corner, (ranks, order) in enumerate(zip(cell_ranks, orders, strict=True))
            ]
            multipliers = self._multipliers(corners, slots[starts[first] : starts[last]], last - first)
            for cells, facets, places, base, response in corners:
                found = base + np.einsum("cij,cj->ci", response, multipliers[places])
                outflows[cells[:, None], facets] += found.reshape(len(cells), mesh.dim, self._per_facet)
        return outflows

    def _batches(self, sizes: Array) -> Iterator[tuple[int, int]]:
        for size, first, count in zip(*np.unique(sizes, return_index=True, return_counts=True), strict=True):
            step = max(1, BATCH_ENTRIES // (size * self._per_facet) ** 2)
            for start in range(first, first + count, step):
                yield start, min(start + step, first + count)

    def _corners(self, corner: int, cells: Array, first_slot: int) -> _Corners:
        dim, per_facet = self._mesh.dim, self._per_facet
        facets = np.delete(np.arange(dim + 1), corner)
        slots = self._slot_of[self._problem.facet_numbers[cells[:, None], facets], corner - (corner > facets)]
        count = dim * per_facet
        places = ((slots - first_slot)[:, :, None] * per_facet + np.arange(per_facet)).reshape(len(cells), count)
        # The outflows are an equal fraction of the source, and a part that sums to zero.
        own = (facets[:, None] * per_facet + np.arange(per_facet)).ravel()
        balanced = np.diff(np.eye(count), axis=0)
        mass, sources, resistance = self.element.mass[:, own], self.sources(corner, cells), self.resistance[cells]
        mean_outflow = sources.mean(axis=1, keepdims=True) * sources.shape[1] / count
        given = np.hstack([mean_outflow, self.without_mean(sources)])
        coupling = np.concatenate([mass[:, :, own].sum(axis=2, keepdims=True), mass[:, :, (dim + 1) * per_facet :]], 2)
        drag = np.einsum("cij,cj->ci", np.tensordot(resistance, coupling, 1), given)
        reduced = np.tensordot(resistance, balanced @ mass[:, :, own] @ balanced.T, 1)
        inverse = inverse_jacobians(reduced) if count <= 4 else np.linalg.inv(reduced)  # in closed form if small
        response = inverse.reshape(len(cells), (count - 1) ** 2) @ np.kron(balanced, balanced)
        response = response.reshape(len(cells), count, count)
        return _Corners(cells, facets, places, mean_outflow - np.einsum("cij,cj->ci", response, drag), response)

    def _multipliers(self, corners: list[_Corners], slots: Array, patches: int) -> Array:
        """They make the outflows through each facet add up to the patch's part of the jump."""
        facets, ends = np.divmod(slots, self._mesh.dim)
        wanted = np.einsum("fm,fmj->fj", self._residual.on_facets[facets], self.element.facet_shares[ends]).ravel()
        total, size = len(wanted), len(wanted) // patches
        places, base, response = (np.concatenate([getattr(c, name) for c in corners]) for name in _Corners._fields[2:])
        entries = places[:, :, None] * size + places[:, None, :] % size
        matrices = np.bincount(entries.ravel(), response.ravel(), total * size).reshape(patches, size, size)
        free = ~self._problem.is_fixed[facets].repeat(self._per_facet).reshape(patches, size)
        right_sides = (wanted - np.bincount(places.ravel(), base.ravel(), total)).reshape(patches, size) * free
        diagonals, held = np.einsum("pii->pi", matrices).copy(), ~free.all(axis=1)
        matrices[held] *= free[held, :, None] & free[held, None, :]
        # With no fixed facet the multipliers are known only up to a constant.
        matrices += (diagonals.min(axis=1) / size * ~held)[:, None, None]
        np.einsum("pii->pi", matrices)[:] += np.where(free, RIDGE * diagonals, 1)
        return np.linalg.solve(matrices, right_sides[:, :, None]).ravel()
