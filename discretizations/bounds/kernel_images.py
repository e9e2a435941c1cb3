"""Kernels on a discontinuous space, each with bounds on what the space misses of it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hilbertvi.discretizations.assembly.definitions import Kernel, NoGuaranteeError
from hilbertvi.discretizations.bounds.kernel_remainders import Windows, smooth_remainders
from hilbertvi.discretizations.bounds.polynomials import mean_squares, nodal_of
from hilbertvi.discretizations.bounds.resolution import Projection
from hilbertvi.discretizations.elements.reference import reference_mass, reference_weights
from hilbertvi.discretizations.expressions.expression import ONE
from hilbertvi.discretizations.function_spaces.l2 import L2
from hilbertvi.discretizations.integral.integral_operator import galerkin_operator
from hilbertvi.discretizations.integral.volterra import Volterra
from hilbertvi.spaces.operators.low_rank import LowRankForm
from hilbertvi.spaces.validation import Array

COMPRESSION = 1e-13  # the relative tolerance for a kernel: near rounding, since its error enters the bound
REACHES = 0, 4, 16  # of the windows. A kernel that is singular or narrow on the diagonal needs wide ones.
MAX_DENSE = 3200  # unknowns, for the eigenvalues of a matrix


@dataclass(frozen=True)
class Error:
    """A bound on an L² norm, with a `floor` that no finer mesh removes. `defects` shows where the rest arises."""

    norm: float = 0.0
    floor: float = 0.0
    defects: Any = 0.0

    @staticmethod
    def of_squares(squares: Array) -> Error:
        return Error(math.sqrt(squares.sum()), 0.0, squares)

    @staticmethod
    def of_sum(sizes: Array) -> Error:
        return Error(sizes.sum(), 0.0, sizes * sizes.sum())

    def __add__(self, other: Error) -> Error:
        return Error(self.norm + other.norm, self.floor + other.floor, self.defects + other.defects)

    def __mul__(self, factor: float) -> Error:
        if not (factor and self.norm):
            return Error()
        return Error(factor * self.norm, factor * self.floor, factor**2 * self.defects)


class KernelImages:
    """A kernel that is not transposed, on a space."""

    is_matrix_proved = True  # whether the error of its matrix is

    def __init__(self, kernel: Kernel, space: L2, operator: Any, error: float) -> None:
        """`error` is that of the operator's matrix."""
        self._kernel, self._space, self._mesh, self._operator, self._error = kernel, space, space.mesh, operator, error
        self._volume = float(space.mesh._measures.sum())

    def __call__(self, nodal: Array, transposed: bool) -> Array:
        """The projection of the image of a function of the space."""
        dual = (self._operator.multiply_transposed if transposed else self._operator.multiply)(nodal.ravel())
        return self._space.mass_gram.solve(dual).reshape(nodal.shape)

    def errors(self, g: Projection, transposed: bool, accuracy: float) -> tuple[Error, float]:
        """In L² and in size, between the image of a function and what a call gives for its projection."""
        raise NotImplementedError

    def norm(self) -> float:
        raise NotImplementedError

    def largest_value(self) -> float:
        """A bound on the values of the image of a function of norm one, under the operator or its adjoint."""
        return math.inf

    def unresolved(self) -> Error:
        """The norm of the kernel less its projection onto the space, as an operator."""
        raise NotImplementedError

    def spectrum(self) -> tuple[float, float]:
        """The least and the largest eigenvalue of the symmetric part of that projection, or zero if it is beyond."""
        if self._space.dim > MAX_DENSE:
            raise NoGuaranteeError("the spectrum of a kernel could not be bounded; declare strong_monotonicity=")
        matrix = np.array([self._operator.multiply(unit) for unit in np.eye(self._space.dim)])
        return _extreme_eigenvalues(self._orthonormal(self._orthonormal(matrix).T))

    def _orthonormal(self, moments: Array) -> Array:
        """Rows of moments, against an orthonormal basis."""
        element = self._space.reference_element
        cells, lower = self._mesh.num_cells, np.linalg.cholesky(reference_mass(element, element))
        local = moments.reshape(len(moments), cells, -1) @ np.linalg.inv(lower).T
        return (local / np.sqrt(self._mesh._measures)[:, None]).reshape(len(moments), -1)

    def _matrix_error(self, nodal: Array) -> Error:
        error = self._error * math.sqrt(mean_squares(self._mesh.dim, nodal) @ self._mesh._measures)
        return Error(error, error)

    def _oriented(self, transposed: bool) -> Kernel:
        return replace(self._kernel, transposed=transposed)


def kernel_images(kernel: Kernel, space: L2) -> KernelImages:
    if kernel == Kernel(ONE, causal=True):
        return _Integration(kernel, space, Volterra(space), 0.0)
    if (found := galerkin_operator(space, kernel, COMPRESSION)) is None or not math.isfinite(found[1]):
        raise NoGuaranteeError("a kernel is neither smooth nor on a line, or is too rough to compress")
    operator, error = found
    return (_Smooth if isinstance(operator, LowRankForm) else _OnLine)(kernel, space, operator, error)


def _extreme_eigenvalues(matrix: Array) -> tuple[float, float]:
    values = np.linalg.eigvalsh((matrix + matrix.T) / 2)
    return min(float(values[0]), 0.0), max(float(values[-1]), 0.0)


class _Integration(KernelImages):
    """From the left end to t. The image of a polynomial is one of the next degree, so it is returned whole."""

    def __call__(self, nodal: Array, transposed: bool) -> Array:
        state = nodal_of(self._operator(self._space.wrap_raw(nodal.ravel())))
        return (
            nodal @ reference_weights(self._space.reference_element) @ self._mesh._measures - state
            if transposed
            else state
        )

    def errors(self, g: Projection, transposed: bool, accuracy: float) -> tuple[Error, float]:
        """What has no mean on a cell has an integral that vanishes at both its ends."""
        lengths = self._mesh._measures
        error = (
            Error.of_squares(g.squares * (lengths / math.pi) ** 2) + Error.of_sum(g.moment_errors) * self._volume**0.5
        )
        return error, float(np.sqrt(g.squares * lengths).max() + g.moment_errors.sum())

    def norm(self) -> float:
        return 2 / math.pi * self._volume

    def largest_value(self) -> float:
        return math.sqrt(self._volume)

    def unresolved(self) -> Error:
        return Error()

    def spectrum(self) -> tuple[float, float]:
        """The ends of the spectrum of the operator itself, whose symmetric part is half of the integral."""
        return 0.0, self._volume / 2


class _Smooth(KernelImages):
    def errors(self, g: Projection, transposed: bool, accuracy: float) -> tuple[Error, float]:
        mesh, degree, measures = self._mesh, self._space.degree, self._mesh._measures
        (size, in_t), (_, in_s) = (
            smooth_remainders(self._oriented(own), mesh, degree) for own in (transposed, not transposed)
        )
        of_argument = in_s * np.sqrt(g.squares * measures) + (size + in_s) * g.moment_errors
        of_image = in_t * (np.sqrt(mean_squares(mesh.dim, g.nodal)) @ measures)
        of_matrix = self._matrix_error(g.nodal)
        error = Error.of_sum(of_argument) * self._volume**0.5 + Error.of_squares(of_image**2 * measures) + of_matrix
        largest = of_argument.sum() + (1 + g.nodal.shape[1]) * (of_image.max() + of_matrix.norm / measures.min() ** 0.5)
        return error, float(largest)

    def norm(self) -> float:
        return smooth_remainders(self._kernel, self._mesh, self._space.degree)[0] * self._volume

    def largest_value(self) -> float:
        return self.norm() / math.sqrt(self._volume)

    def unresolved(self) -> Error:
        error = Error(self._error, self._error)
        for transposed in False, True:
            remainders = smooth_remainders(self._oriented(transposed), self._mesh, self._space.degree)[1]
            error += Error.of_squares(remainders**2 * self._mesh._measures * self._volume)
        return error

    def spectrum(self) -> tuple[float, float]:
        form = self._operator
        left, right = np.split(np.linalg.qr(self._orthonormal(np.vstack([form.left, form.right])).T, "r"), 2, axis=1)
        return _extreme_eigenvalues(left @ right.T)


class _OnLine(KernelImages):
    is_matrix_proved = False
    _accuracy = 1e-4  # relative: that of the windows, which the first call for errors sets

    @cached_property
    def _found(self) -> dict[tuple[bool, int], Windows]:
        return {}

    def _windows(self, transposed: bool, reach: int = 0) -> Windows:
        if (transposed, reach) not in self._found:
            own = Windows(self._oriented(transposed), self._mesh, self._space.degree, reach, self._accuracy)
            self._found[transposed, reach] = own
        return self._found[transposed, reach]

    def _by_cell(self, in_order: Array) -> Array:
        return np.bincount(self._mesh.cells_in_order, in_order)

    def errors(self, g: Projection, transposed: bool, accuracy: float) -> tuple[Error, float]:
        self._accuracy, order, lengths = accuracy, self._mesh.cells_in_order, self._mesh._measures
        remainders, norm = np.full(len(order), np.inf), self.norm()
        for reach in REACHES:
            remainders = np.fmin(remainders, self._windows(transposed, reach).remainders(g.nodal[order]))
            if remainders**2 @ lengths[order] <= (accuracy * norm) ** 2 * (mean_squares(1, g.nodal) @ lengths):
                break
        missed_norm = min(norm, self._beyond_space(not transposed).norm)
        error = Error.of_squares(g.squares) * missed_norm + Error.of_squares(g.moment_squares) * norm
        return error + Error.of_squares(self._by_cell(remainders) ** 2 * lengths) + self._matrix_error(
            g.nodal
        ), math.inf

    def norm(self) -> float:
        """By Schur's test."""
        return math.sqrt(math.prod((own.near_mass + own.far_mass).max() for own in map(self._windows, (False, True))))

    def _beyond_space(self, transposed: bool) -> Error:
        """The norm of the operator that gives the part of the image that the space lacks."""
        rows, columns = (self._windows(own).near_mass for own in (False, True))
        near = Error(math.sqrt(rows.max() * columns.max()), 0.0, self._by_cell(rows * columns))
        return near + Error.of_squares(self._by_cell(self._windows(transposed).far_squares))

    def unresolved(self) -> Error:
        """The norm of K − ΠKΠ, whose two parts (I − Π)K and ΠK(I − Π) have orthogonal ranges."""
        a, b = self._beyond_space(False), self._beyond_space(True)
        return Error(math.hypot(a.norm, b.norm) + self._error, self._error, a.defects + b.defects)
