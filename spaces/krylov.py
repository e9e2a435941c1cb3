"""Krylov methods in the inner product of the space, so that their counts do not depend on the mesh."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array

Map = Callable[[Vector], Vector]

BASIS_ENTRIES = 2**26  # half a GiB
STAGNATION_WINDOW = 30  # GMRES stops when so many steps lower the residual by less than 0.1%


class KrylovResult(NamedTuple):
    solution: Vector
    relative_residual: float
    iterations: int


def orthogonalize(basis: Sequence[Vector], v: Vector) -> tuple[Array, Vector, float]:
    """v's coordinates in an orthonormal basis, the remainder, and the remainder's norm."""
    space = v.space
    coordinates = space.inner_products(basis, v)
    v = space.linear_combination(-coordinates, basis, v)
    length = v.norm()
    if length < 0.05 * np.linalg.norm(coordinates):  # cancellation has cost orthogonality
        correction = space.inner_products(basis, v)
        coordinates, v = coordinates + correction, space.linear_combination(-correction, basis, v)
        length = v.norm()
    return coordinates, v, length


def orthonormalize(vectors: Sequence[Vector]) -> tuple[list[Vector], Array]:
    """A basis of their span, and their coordinates in it as columns."""
    basis: list[Vector] = []
    columns = []
    for v in vectors:
        coordinates, remainder, length = orthogonalize(basis, v)
        if length > 1e-14 * v.norm() and len(basis) != v.space.dim:
            basis.append(remainder / length)
            coordinates = np.append(coordinates, length)
        columns.append(coordinates)
    return basis, np.array([np.pad(c, (0, len(basis) - len(c))) for c in columns]).T


def gmres(A: Map, b: Vector, rtol: float, max_iterations: int, precondition: Map | None = None) -> KrylovResult:
    """Solves Ax = b from zero, preconditioned on the right. Gives up early if the residual stops falling."""
    space, size = b.space, b.norm()
    restart = min(200, max(30, BASIS_ENTRIES // (space.dim or 1)))
    operator = A if precondition is None else lambda v: A(precondition(v))
    x, residual, length, iterations = space.zero(), b, size, 0
    while length > rtol * size and iterations < max_iterations:
        steps = min(restart, max_iterations - iterations)
        step, length, count = _gmres_cycle(operator, residual, length, rtol * size, steps)
        x, iterations = x + (step if precondition is None else precondition(step)), iterations + count
        if count < restart or length <= rtol * size:
            break
        residual = b - A(x)
        length = residual.norm()
    return KrylovResult(x, length / size if size else 0.0, iterations)


def _gmres_cycle(A: Map, r: Vector, length: float, target: float, steps: int) -> tuple[Vector, float, int]:
    basis, hessenberg = [r / length], np.zeros((steps + 1, steps))
    # The residual is `length` over the norm of the left null vector of the Hessenberg matrix.
    null, estimates = np.ones(steps + 1), [length]
    for k in range(1, steps + 1):
        column, v, remainder = orthogonalize(basis, A(basis[-1]))
        if not math.isfinite(remainder):
            return v, math.nan, k
        hessenberg[:k, k - 1], hessenberg[k, k - 1] = column, remainder
        if remainder <= 1e-14 * np.linalg.norm(column):
            break
        null[k] = -null[:k].dot(column) / remainder
        estimates.append(length / float(np.linalg.norm(null[: k + 1])))
        stagnant = k >= STAGNATION_WINDOW and estimates[-1] > 0.999 * estimates[-STAGNATION_WINDOW]
        if estimates[-1] <= target or stagnant:
            break
        basis.append(v / remainder)
    small, rhs = hessenberg[: k + 1, :k], length * np.eye(k + 1, 1)[:, 0]
    weights = np.linalg.lstsq(small, rhs)[0]
    return r.space.linear_combination(weights, basis[:k]), float(np.linalg.norm(small @ weights - rhs)), k


def compress_for(A: Map, rhs: Sequence[Vector], rtol: float, most: int) -> tuple[list[Vector], Array]:
    """An orthonormal basis that holds `rhs` and, to `rtol`, A⁻¹ of each. Also the matrix of A in it."""
    basis: list[Vector] = []
    matrix = np.zeros((most + 2 * len(rhs) + 1,) * 2)

    def absorb(v: Vector) -> Array:
        coordinates, remainder, length = orthogonalize(basis, v)
        if length > 1e-13 * v.norm() and len(basis) != v.space.dim:
            basis.append(remainder / length)
            return np.append(coordinates, length)
        return coordinates

    for v in rhs:
        absorb(v)
    first, done = len(basis), 0
    while done < min(len(basis), max(most, first)):
        column = absorb(A(basis[done]))
        matrix[: len(column), done] = column
        done += 1
        if done % first == 0:
            solutions = np.linalg.lstsq(matrix[:done, :done], np.eye(done, first))[0]
            if np.abs(matrix[done : len(basis), :done] @ solutions).max(initial=0) <= rtol:
                break
    return basis[:done], matrix[:done, :done]


def largest_eigenvalue(A: Map, start: Vector, rtol: float, max_iterations: int) -> tuple[float, float]:
    """Lanczos for a self-adjoint A ⪰ 0: an estimate from below, and its relative change over three steps."""
    previous, v = start.space.zero(), start / start.norm()
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    estimates, change = [0.0, 0.0, 0.0], 1.0
    for k in range(max_iterations):
        w = A(v) - (off_diagonal[-1] if k else 0.0) * previous
        diagonal.append(w.inner(v))
        w = w - diagonal[-1] * v
        if not math.isfinite(length := w.norm()):
            raise ValueError("the operator returned NaN or infinity, so it has no norm")
        top = float(eigvalsh_tridiagonal(diagonal, off_diagonal, select="i", select_range=(k, k))[0])
        if length <= 1e-14 * abs(top):
            return top, 0.0
        estimates.append(top)
        change = abs(top - estimates[-4]) / abs(top) if top else 1.0
        if change <= rtol:
            break
        off_diagonal.append(length)
        previous, v = v, w / length
    return estimates[-1], change


def least_monotone_direction(J: Map, v: Vector, steps: int) -> Vector | None:
    """The unit Ritz vector of the symmetric part of J with the least value. Random vectors miss smooth ones."""
    basis: list[Vector] = []
    images: list[Vector] = []
    for _ in range(steps):
        _, remainder, length = orthogonalize(basis, v)
        if not length > 1e-7 * v.norm() or not math.isfinite((v := J(remainder / length)).norm()):
            break
        basis.append(remainder / length)
        images.append(v)
    if not basis:
        return None
    small = np.array([v.space.inner_products(basis, image) for image in images])
    return v.space.linear_combination(np.linalg.eigh(small + small.T)[1][:, 0], basis)
