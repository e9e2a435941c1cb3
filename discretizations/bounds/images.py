"""Evaluates the kernels and the integrals in an expression, on a rich space, and carries their errors along."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from hilbertvi.discretizations.assembly.definitions import UNKNOWN, Kernel, NoGuaranteeError
from hilbertvi.discretizations.assembly.functions import by_region
from hilbertvi.discretizations.assembly.pieces import Pieces
from hilbertvi.discretizations.assembly.remainders import Data
from hilbertvi.discretizations.bounds.kernel_images import Error, KernelImages, kernel_images
from hilbertvi.discretizations.bounds.polynomials import as_function, nodal_of
from hilbertvi.discretizations.bounds.resolution import Resolution, Tolerance
from hilbertvi.discretizations.expressions.calculus import jumps_in, partials
from hilbertvi.discretizations.expressions.expression import (
    Expression,
    constant,
    leaf,
    leaves,
    linear_combination,
    substitute,
    weighted_sum,
)
from hilbertvi.discretizations.function_spaces.l2 import L2
from hilbertvi.discretizations.meshes.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Inexact:
    """The source of an input that is known only roughly. It differs from `function` by at most `size` at any point."""

    function: Expression
    error: Error
    size: float

    @staticmethod
    def number(value: float, size: float, mesh: Mesh) -> Expression:
        error = Error(size * math.sqrt(mesh._running_measure[-1]))
        return leaf("inexact", source=Inexact(constant(value), error, size))


class Images:
    """In the discontinuous polynomials of a degree on a mesh."""

    def __init__(self, mesh: Mesh, degree: int) -> None:
        self.mesh, self.space = mesh, L2(mesh, degree)
        self._kernels: dict[Kernel, KernelImages] = {}
        self._sampled: dict[Expression, Expression] = {}

    @property
    def are_matrices_proved(self) -> bool:
        return all(own.is_matrix_proved for own in self._kernels.values())

    def of_kernel(self, kernel: Kernel) -> KernelImages:
        if (key := replace(kernel, transposed=False)) not in self._kernels:
            self._kernels[key] = kernel_images(key, self.space)
        return self._kernels[key]

    def sampled(self, F: Expression, argument: Expression) -> Expression:
        """F with its kernels and integrals taken at the argument, by quadrature. Elsewhere the unknown stays."""
        done = dict(self._sampled)
        for node in (node for node in leaves([F], "nonlocal") if node not in done):
            operand, kernel = substitute(node.operands[0], {**done, UNKNOWN: argument}), node.operation
            if isinstance(kernel, Kernel):
                nodal = self.of_kernel(kernel)(nodal_of(self.space.project(operand)), kernel.transposed)
                done[node] = as_function(self.mesh, nodal)
            else:
                done[node] = constant(self.space.integrate(operand))
        self._sampled = {node: value for node, value in done.items() if "unknown" not in node.kinds}
        return substitute(F, done)

    def proved(self, F: Expression, argument: Expression, accuracy: float) -> Expression:
        """As `sampled`, but each becomes an inexact input. `accuracy` is relative, and is for their integrals."""
        done: dict[Expression, Expression] = {}
        resolved: dict[Expression, tuple[Resolution, Error]] = {}
        degree, root = self.space.degree, math.sqrt(self.mesh._running_measure[-1])
        for node in leaves([F], "nonlocal"):
            operand, kernel = substitute(node.operands[0], {**done, UNKNOWN: argument}), node.operation
            if operand not in resolved:
                g, error = self.settled(operand)
                resolved[operand] = Resolution(g, self.mesh, degree + 1, Tolerance(0, accuracy)), error
            samples, inherited = resolved[operand]
            if isinstance(kernel, Kernel):
                images, projection = self.of_kernel(kernel), samples.projection(degree)
                error, size = images.errors(projection, kernel.transposed, accuracy)
                size += inherited.norm and inherited.norm * images.largest_value()
                image = as_function(self.mesh, images(projection.nodal, kernel.transposed))
                found = Inexact(image, error + inherited * images.norm(), size)
            else:
                value, size = samples.integral()
                found = Inexact(constant(value), (Error(size) + inherited * root) * root, size + inherited.norm * root)
            done[node] = leaf("inexact", source=found)
        return substitute(F, done)

    def settled(self, f: Expression) -> tuple[Expression, Error]:
        """f with what is known of each inexact input, and the error of that by the mean value theorem."""
        f, error = simplified(f), Error()
        sources = {node: node.operation.source for node in leaves([f], "inexact")}
        nearby = {
            node: own.function + leaf("uncertainty", i, source=own.size)
            for i, (node, own) in enumerate(sources.items())
        }
        if any(np.ptp(crude_range(substitute(step, nearby), self.mesh)) for step in jumps_in(f, "inexact")):
            raise NoGuaranteeError("F may jump as an integral in it changes")
        for x, slope in partials(f, "inexact").items():
            low, high = crude_range(slope := substitute(slope, nearby), self.mesh)
            if x.source.function.number is not None and slope.kinds and "uncertainty" not in slope.kinds:
                norm = Resolution(slope, self.mesh, self.space.degree, Tolerance(0, 0.5)).norm()
                low = high = norm / math.sqrt(self.mesh._running_measure[-1])  # since the error is a constant
            error += x.source.error * max(-low, high)
        return simplified(substitute(f, {node: own.function for node, own in sources.items()})), error


def simplified(f: Expression) -> Expression:
    """Terms that cancel are left out."""
    return weighted_sum(linear_combination(f))


def crude_range(f: Expression, mesh: Mesh) -> tuple[float, float]:
    """From one enclosure on each cell."""
    low, high = math.inf, -math.inf
    for cells, formula in by_region(f, mesh):
        if formula.number is not None:
            low, high = min(low, formula.number), max(high, formula.number)
        else:
            found = Data([formula], 1, 1).on(Pieces(mesh, cells))
            low, high = min(low, float(np.min(found.low))), max(high, float(np.max(found.high)))
    return low, high
