"""Steps whose insides are unknown. They are sampled, differentiated by differences, and never enclosed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hilbertvi.discretizations.expressions.expression import Numbers, Operation
from hilbertvi.spaces.validation import Array

MAX_SHRINKS = 6  # of a difference's step, by 100 each
CRUDE = 1e-2  # of a derivative: an error that is not rounding
# The relative step of a difference, and the accuracy that it aims at, for first and for second derivatives.
STEPS, ACCURACIES = (6e-6, 1e-4), (1e-7, 1e-3)


class Opaque:
    """An operation that acts point by point. If it `has_outputs`, it returns them along a first axis."""

    kind = "opaque"
    has_outputs = False
    differences = 0  # how often it has been differentiated
    name: str

    def __call__(self, *operands: Numbers) -> Array:
        raise NotImplementedError


@dataclass(frozen=True)
class OpaqueUfunc(Opaque):
    ufunc: Operation

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"the function {self.ufunc.__name__}"

    def __call__(self, *operands: Numbers) -> Array:
        return np.asarray(self.ufunc(*operands), dtype=float)


@dataclass(frozen=True)
class Output:
    """One of the outputs of an opaque step."""

    index: int

    def __call__(self, outputs: Array) -> Array:
        return outputs[self.index]


@dataclass(frozen=True)
class Difference(Opaque):
    """The derivative in one operand, by central differences of order four.

    The step shrinks wherever it proves too long. It does so near a singularity, and where the function varies on a
    scale far below the size of the operand, or below one if that is zero.
    """

    of: Opaque
    operand: int

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.of.name

    @property
    def has_outputs(self) -> bool:  # type: ignore[override]
        return self.of.has_outputs

    @property
    def differences(self) -> int:  # type: ignore[override]
        return self.of.differences + 1

    def __call__(self, *operands: Numbers) -> Array:
        arrays = np.broadcast_arrays(*operands)
        flat, order = [array.ravel() for array in arrays], min(self.of.differences, 1)
        x, accuracy = flat[self.operand], ACCURACIES[order]
        step = STEPS[order] * np.maximum(np.abs(x), 0.1 * max(np.abs(x).max() or 1.0, 1e-280))
        derivative, error = self._quotients(flat, step, accuracy)
        unsettled = ~(error <= accuracy * np.abs(derivative))
        settled_count = np.maximum((~unsettled).sum(axis=-1, keepdims=True), 1)
        typical = np.where(unsettled, 0, np.abs(derivative)).sum(axis=-1, keepdims=True) / settled_count
        for _ in range(MAX_SHRINKS):
            is_accurate = error <= accuracy * np.maximum(np.abs(derivative), typical / 10)
            unsettled &= ~is_accurate & (step > 1e-11 * np.abs(x))
            if not unsettled.any():
                break
            step = step / 100
            finer, finer_error = self._quotients(flat, step, accuracy)
            # Rounding makes the error grow, but so does the approach to a singularity while the step still spans it.
            is_crude = ~(error <= CRUDE * np.abs(derivative)) & (x != 0)
            unsettled &= is_crude | (finer_error < error) | np.isnan(error)
            derivative, error = np.where(unsettled, finer, derivative), np.where(unsettled, finer_error, error)
        return derivative.reshape(derivative.shape[:-1] + arrays[0].shape)

    def _quotients(self, operands: list[Array], step: Array, accuracy: float) -> tuple[Array, Array]:
        """The derivatives, and what their error exceeds the rounding of the function by."""
        before, x, after = operands[: self.operand], operands[self.operand], operands[self.operand + 1 :]
        quotients = []
        for length in step, 2 * step:
            right, left = x + length, x - length
            ahead, behind = (self.of(*before, at, *after) for at in (right, left))
            quotients.append((ahead - behind) / (right - left))
        near, far = quotients
        rounding = accuracy * 1e-7 * np.abs(ahead) / step
        return near + (near - far) / 3, np.maximum(np.abs(near - far) - rounding, 0)
