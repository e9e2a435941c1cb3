"""Sums lowered integrands into a number, a vector or a sparse matrix, a block of cells at a time."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Container, Iterator, Sequence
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
    curvature: Callable[[], Integrand]  # the second derivative of the one with a test function, for a given one


class Assembler:
    """If it `keeps_data`, their values at the points are found once."""

    def __init__(self, spaces: Sequence[Any], terms: list[Term], data: list[Any], keeps_data: bool = False) -> None:
        self._spaces, self._terms, self._given = spaces, terms, {"data": data}
        self._kept: dict[tuple[int, int, int], dict[int, Array]] | None = {} if keeps_data else None

    def is_affine(self) -> bool:
        return all(tape.is_affine(factors.values()) for tape, factors in (term.integrands[1] for term in self._terms))

    def has_logarithm(self) -> bool:
        """Whether the functional has one. Its derivative is then finite at points where it is not defined itself."""
        return any(term.integrands[0].tape.uses("Ln") for term in self._terms)

    def tested_with(self, weight: Sequence[Any]) -> Assembler:
        """One whose matrix is the second derivative of this one's vector times the weight."""
        twin = copy.copy(self)
        twin._terms = [term._replace(integrands={2: term.curvature()}) for term in self._terms]
        twin._given = {**self._given, "weight": list(weight)}
        return twin

    def number(self, unknown: Sequence[Vector]) -> float:
        return float(sum(local.sum() for _, _, local in self._local_tensors(0, unknown)))

    def vector(self, unknown: Sequence[Vector]) -> Array:
        parts = [np.zeros(space.dim) for space in self._spaces]
        for patch, (i,), local in self._local_tensors(1, unknown):
            parts[i] += patch.dofs(self._spaces[i]).add_up(local)
        return np.concatenate(parts)

    def matrix(self, unknown: Sequence[Vector]) -> Matrix:
        return self.matrices(unknown, [(range(len(self._spaces)),) * 2])[0]

    def matrices(self, unknown: Sequence[Vector], wanted: Sequence[tuple[range, range]]) -> list[Matrix]:
        """Blocks of the matrix, each given by the components of its rows and of its columns."""
        spaces, pairs = self._spaces, {pair for block in wanted for pair in itertools.product(*block)}
        blocks = {(i, j): sp.csr_array((spaces[i].dim, spaces[j].dim)) for i, j in pairs}
        for patch, (i, j), local in self._local_tensors(2, unknown, pairs):
            part = assemble(local, patch.dofs(spaces[i]), patch.dofs(spaces[j]))
            blocks[i, j] = blocks[i, j] + part if blocks[i, j].nnz else part
        found = []
        for rows, columns in wanted:
            grid = [[blocks[i, j] for j in columns] for i in rows]
            found.append(grid[0][0] if len(rows) == len(columns) == 1 else sp.block_array(grid, format="csr"))
            found[-1].eliminate_zeros()
        return found

    def is_convex_at(self, unknown: Sequence[Vector]) -> bool:
        """Whether the second derivative of each integrand is positive semidefinite at each of its points."""
        for k, term in enumerate(self._terms):
            slots = sorted({slot[1:] for pair in term.integrands[2].factors for slot in pair})
            for p in range(len(term.patches) if slots else 0):
                for _, values in self._blocks(k, p, unknown):
                    factors = _factors(term.integrands[2], values, unknown, 2)
                    hessians = np.zeros(
                        (*np.broadcast_shapes(*map(np.shape, factors.values())), len(slots), len(slots))
                    )
                    for (row, column), factor in factors.items():
                        hessians[..., slots.index(row[1:]), slots.index(column[1:])] = factor
                    if not np.isfinite(hessians).all() or np.linalg.eigvalsh(hessians).min() < -1e-14 * hessians.max():
                        return False
        return True

    def _blocks(self, k: int, p: int, unknown: Sequence[Vector]) -> Iterator[tuple[slice, Values]]:
        """Those of patch p of term k."""
        for part, block in self._terms[k].patches[p].blocks():
            kept = {} if self._kept is None else self._kept.setdefault((k, p, part.start), {})
            yield part, Values(block, {"unknown": unknown, **self._given}, kept)

    def _local_tensors(
        self, rank: int, unknown: Sequence[Vector], only: Container[tuple[int, ...]] | None = None
    ) -> Iterator[tuple[Patch, tuple[int, ...], Array]]:
        """For each patch and choice of components, an array of shape (cells, test nodes, trial nodes)."""
        for k, term in enumerate(self._terms):
            integrand = term.integrands[rank]
            kinds = {tuple((s.component, s.direction != VALUE) for s in slots) for slots in integrand.factors}
            kinds = {kind for kind in kinds if only is None or tuple(i for i, _ in kind) in only}
            for p, patch in enumerate(term.patches if kinds else ()):
                tables = {kind: self._table(patch, kind) for kind in sorted(kinds)}
                tensors = {
                    tuple(i for i, _ in kind): np.zeros((len(patch.cells), *table.shape[2:]))
                    for kind, table in tables.items()
                }
                for part, values in self._blocks(k, p, unknown):
                    factors = _factors(integrand, values, unknown, rank)
                    for kind, table in tables.items():
                        tensors[tuple(i for i, _ in kind)][part] += _contracted(kind, table, factors, values)
                yield from ((patch, components, local) for components, local in tensors.items())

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
