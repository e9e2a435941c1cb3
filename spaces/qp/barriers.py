"""What a group of cones adds to Newton's system at one interior point."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hilbertvi.spaces.qp import cone_algebra as algebra
from hilbertvi.spaces.qp.cones import Cones, Kind
from hilbertvi.spaces.validation import Array, Matrix


class Pair(NamedTuple):
    """The slacks and the multipliers of a group, or changes of them."""

    s: Array
    z: Array


class Group(NamedTuple):
    """Cones, with the transpose of their matrix in CSR format.

    Each cone yields by `compliance` times the change of its multiplier. That bounds the stiffness which it adds,
    and does not move the limit, as in the proximal method of multipliers.
    """

    cones: Cones
    transposed: Matrix
    compliance: Array

    def at(self, x: Array, pair: Pair, softness: float) -> Barrier:
        kind = _HalfLines if self.cones.kind is Kind.ROWS else _SecondOrderCones
        return kind(self, pair, x, softness * self.compliance)


class Barrier(ABC):
    """In Nesterov and Todd's scaling, s and z are the same `point`. An `aim` is the sum of their scaled changes."""

    group: Group
    pair: Pair
    point: Array
    infeasibility: Array

    @abstractmethod
    def multiplier(self, z: Array) -> Array:
        """The λ in F + Gᵀλ = 0."""

    @abstractmethod
    def stiffness(self) -> Matrix:
        """What the cones add to F′."""

    @abstractmethod
    def response(self, dx: Array | None, aim: Array) -> Pair:
        """The changes that go with dx. None stands for zero."""

    @abstractmethod
    def scaled(self, change: Pair) -> Pair: ...

    @abstractmethod
    def reach(self, scaled: Pair) -> float:
        """The longest step that stays inside the cones."""

    @abstractmethod
    def corrector(self, scaled: Pair, centre: Array) -> Array:
        """Mehrotra's aim, from the predictor's changes and the product that each cone should have."""

    @abstractmethod
    def recentring(self, scaled: Pair, length: float, centre: Array) -> Array:
        """What to add to the aim, so that a step of this length leaves each cone's product near its `centre`."""

    @abstractmethod
    def is_inside(self, u: Array) -> bool: ...


class _HalfLines(Barrier):
    def __init__(self, group: Group, pair: Pair, x: Array, compliance: Array) -> None:
        self.group, self.pair, self._compliance = group, pair, compliance
        self._scale = np.sqrt(pair.s / pair.z)
        self.point, self.infeasibility = self._scale * pair.z, -pair.s - group.cones.image(x) + group.cones.sizes
        self._weights = 1 / (pair.s / pair.z + compliance)

    def multiplier(self, z: Array) -> Array:
        return np.asarray(z[0])

    def stiffness(self) -> Matrix:
        G = self.group.transposed
        return (
            sp.csr_array((G.data * self._weights[0][G.indices], G.indices, G.indptr), G.shape) @ self.group.cones.matrix
        )

    def response(self, dx: Array | None, aim: Array) -> Pair:
        ds = self.infeasibility if dx is None else self.infeasibility - self.group.cones.image(dx)
        dz = self._weights * (self._scale * aim - ds)
        return Pair(ds + self._compliance * dz, dz)

    def scaled(self, change: Pair) -> Pair:
        return Pair(change.s / self._scale, change.z * self._scale)

    def reach(self, scaled: Pair) -> float:
        rate = -(np.minimum(*scaled) / self.point).min(initial=0)
        return float(1 / rate) if rate else np.inf

    def corrector(self, scaled: Pair, centre: Array) -> Array:
        return np.asarray((centre - scaled.s * scaled.z) / self.point - self.point)

    def recentring(self, scaled: Pair, length: float, centre: Array) -> Array:
        products = (self.point + length * scaled.s) * (self.point + length * scaled.z)
        return np.asarray(algebra.towards_range(products, centre) / self.point)

    def is_inside(self, u: Array) -> bool:
        return bool((u > 0).all())


class _SecondOrderCones(Barrier):
    """x moves the components after the first."""

    def __init__(self, group: Group, pair: Pair, x: Array, compliance: Array) -> None:
        self.group, self.pair, self._scaling, self._compliance = group, pair, algebra.Scaling(*pair), compliance
        self._cones = cones = group.cones
        self.point, self._full = self._scaling.point, self._scaling.inverse_square()
        self.infeasibility = -pair.s
        self.infeasibility[1:] += cones.image(x)
        self.infeasibility[0] += pair.s[0] if cones.kind is Kind.LENGTHS else cones.sizes
        # Along the radius and across it, since the two differ by too much to be found from their sum.
        radial, across, ratio = self._scaling.principal_parts()
        along = across / ratio if cones.kind is Kind.LENGTHS else across * ratio
        onto = radial[:, None] * radial
        rest = np.eye(len(onto))[:, :, None] - onto
        self._damping = onto / (1 + compliance * along) + rest / (1 + compliance * across)
        self._blocks = onto / (1 / along + compliance) + rest / (1 / across + compliance)

    def multiplier(self, z: Array) -> Array:
        return -z[1:].ravel()

    def stiffness(self) -> Matrix:
        middle = sp.block_array([[sp.diags_array(entry) for entry in row] for row in self._blocks], format="csr")
        return self.group.transposed @ (middle @ self._cones.matrix)

    def response(self, dx: Array | None, aim: Array) -> Pair:
        wanted, image = self._scaling.solve(aim), np.zeros_like(aim[1:]) if dx is None else self._cones.image(dx)
        at_rest = self._completed(self.infeasibility.copy(), wanted).z[1:]
        change = _times(self._damping, at_rest) - _times(self._blocks, image)
        ds = self.infeasibility.copy()
        ds[1:] += image + self._compliance * change
        pair = self._completed(ds, wanted)
        pair.z[1:] = change
        return pair

    def scaled(self, change: Pair) -> Pair:
        return Pair(self._scaling.solve(change.s), self._scaling.apply(change.z))

    def reach(self, scaled: Pair) -> float:
        return min(algebra.longest_step(self.point, change) for change in scaled)

    def corrector(self, scaled: Pair, centre: Array) -> Array:
        wanted = -algebra.product(*scaled)
        wanted[0] += centre
        return np.asarray(algebra.quotient(wanted, self.point) - self.point)

    def recentring(self, scaled: Pair, length: float, centre: Array) -> Array:
        products = algebra.product(self.point + length * scaled.s, self.point + length * scaled.z)
        return algebra.quotient(algebra.towards_centre(products, centre), self.point)

    def is_inside(self, u: Array) -> bool:
        return bool((algebra.radius(u) > 0).all())

    def _completed(self, ds: Array, wanted: Array) -> Pair:
        dz = wanted - _times(self._full, ds)
        if self._cones.kind is Kind.LENGTHS:  # the bound on each length is an unknown of that cone alone
            ds[0] = dz[0] / self._full[0, 0]
            dz -= self._full[:, 0] * ds[0]
            dz[0] = 0
        return Pair(ds, dz)


def _times(blocks: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("ijc,jc->ic", blocks, vectors))
