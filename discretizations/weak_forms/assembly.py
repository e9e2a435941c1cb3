"""Sums lowered integrands into a number, a vector or a sparse matrix, a block of cells at a time."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hilbertvi.discretizations.elements.dofs import assemble
from hilbertvi.discretizations.weak_forms.patches import Patch, Values
from hilbertvi.discretizations.weak_forms.tape import VALUE, Input
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, Matrix

if TYPE_CHECKING:
    from hilbertvi.discretizations.weak_forms.lowering import Integrand

# Of the unknown's size. At a zero of ∇u, |∇u|^p has derivatives that read 0·∞, and they are taken this far away.
NUDGES = 1e-100, 1e-60, 1e-8  # for a number, a vector and a matrix


class Term(NamedTuple):
    """One integral. Its integrands have no test function, a test function, and a trial function too."""

    patches: list[Patch]
    integrands: dict[int, Integrand]


class Assembler:
    def __init__(self, spaces: Sequence[Any], terms: list[Term], data: list[Any]) -> None:
        self._spaces, self._terms, self._data = spaces, terms, data

    def is_affine(self) -> bool:
        return all(tape.is_affine(factors.values()) for tape, factors in (term.integrands[1] for term in self._terms))

    def number(self, unknown: Sequence[Vector]) -> float:
        return float(sum(local.sum() for _, _, local in self._local_tensors(0, unknown)))

    def vector(self, unknown: Sequence[Vector]) -> Array:
        parts = [np.zeros(space.dim) for space in self._spaces]
        for cells, (i,), local in self._local_tensors(1, unknown):
            parts[i] += self._spaces[i].dof_map.add_up(local, cells)
        return np.concatenate(parts)

    def matrix(self, unknown: Sequence[Vector]) -> Matrix:
        blocks = [[sp.csr_array((row.dim, column.dim)) for column in self._spaces] for row in self._spaces]
        for cells, (i, j), local in self._local_tensors(2, unknown):
            maps = [self._spaces[k].dof_map for k in (i, j)]
            is_whole = len(cells) == len(maps[0].cells) and (np.diff(cells) == 1).all()
            part = assemble(local, *(maps if is_whole else (dofs.on(cells) for dofs in maps)))
            blocks[i][j] = blocks[i][j] + part if blocks[i][j].nnz else part
        matrix = blocks[0][0] if len(blocks) == 1 else sp.block_array(blocks, format="csr")
        matrix.eliminate_zeros()
        return matrix

    def _local_tensors(self, rank: int, unknown: Sequence[Vector]) -> Iterator[tuple[Array, tuple[int, ...], Array]]:
        """For each patch and choice of components, an array of shape (cells, test nodes, trial nodes)."""
        for term in self._terms:
            integrand = term.integrands[rank]
            for patch in term.patches:
                kinds = {tuple((s.component, s.direction != VALUE) for s in slots) for slots in integrand.factors}
                tables = {kind: self._table(patch, kind) for kind in sorted(kinds)}
                tensors = {
                    tuple(i for i, _ in kind): np.zeros((len(patch.cells), *table.shape[2:]))
                    for kind, table in tables.items()
                }
                for part, block in patch.blocks():
                    values = Values(block, unknown, self._data)
                    factors = _factors(integrand, values, unknown, rank)
                    for kind, table in tables.items():
                        tensors[tuple(i for i, _ in kind)][part] += _contracted(kind, table, factors, values)
                yield from ((patch.cells, components, local) for components, local in tensors.items())

    def _table(self, patch: Patch, kind: tuple[tuple[int, bool], ...]) -> Array:
        """The weighted products of basis functions, in shape (reference directions, points, nodes, …)."""
        table = patch.weights[None]
        for component, differentiated in kind:
            table = np.einsum("aq...,bqn->abq...n", table, patch.basis(self._spaces[component], differentiated))
            table = table.reshape(-1, *table.shape[2:])
        return table


def _factors(integrand: Integrand, values: Values, unknown: Sequence[Vector], rank: int) -> dict[Any, Array]:
    tape, factors = integrand
    found = tape.run(values, factors.values())
    if not all(np.isfinite(factor).all() for factor in found):

        def nudged(wanted: Input) -> Array:
            value = values(wanted)
            if wanted.kind != "unknown" or (wanted.direction == VALUE and rank < 2):  # log u stays infinite at zero
                return value
            f = unknown[wanted.component]
            length = 1.0 if wanted.direction == VALUE else np.ptp(f.space.mesh.points[:, wanted.direction])
            return np.where(value == 0, NUDGES[rank] * (np.abs(f.raw).max() or 1.0) / length, value)

        nearby = tape.run(nudged, factors.values())
        found = [np.where(np.isfinite(a), a, b) for a, b in zip(found, nearby, strict=True)]
    return {slots: np.atleast_2d(factor) for slots, factor in zip(factors, found, strict=True)}


def _contracted(kind: tuple[tuple[int, bool], ...], table: Array, factors: dict[Any, Array], values: Values) -> Array:
    """The local tensors of the terms of one kind."""
    own = {
        tuple(max(s.direction, 0) for s in slots): factor
        for slots, factor in factors.items()
        if tuple((s.component, s.direction != VALUE) for s in slots) == kind
    }
    measures, points = values.measures, max(len(factor) for factor in own.values())
    shape = [len(values.inverse) if differentiated else 1 for _, differentiated in kind]
    tensor = np.empty((*shape, points, len(measures)))
    with np.errstate(all="ignore"):  # what is not finite is for the solver to report
        for directions in itertools.product(*map(range, shape)):
            tensor[directions] = own.get(directions, 0.0) * measures
        for axis, (_, differentiated) in enumerate(kind):
            if differentiated:
                tensor = np.einsum("ijc,i...c->j...c", values.inverse, tensor.swapaxes(0, axis)).swapaxes(0, axis)
        table = table.sum(axis=1, keepdims=True) if points == 1 else table
        return np.tensordot(tensor.reshape(len(table), points, -1), table, ((0, 1), (0, 1)))
