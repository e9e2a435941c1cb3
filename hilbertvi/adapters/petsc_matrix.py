"""Products and solves with PETSc matrices, on each rank's array."""

from __future__ import annotations

import contextlib
import math
import warnings
from functools import cached_property
from typing import Any

import numpy as np

from hilbertvi.spaces.linalg.factorization import SingularMatrixError
from hilbertvi.spaces.optional import optional
from hilbertvi.spaces.validation import Array

HOW = "conda install -c conda-forge petsc4py mpi4py"
MPI, PETSc = optional("mpi4py.MPI", HOW), optional("petsc4py.PETSc", HOW, least=(3, 18))
MAX_REFINEMENTS = 60  # each must halve the residual, so these exhaust the digits of a float
# Sparser coarse levels and one sweep each way, which take less time than PETSc's defaults.
BOOMERAMG = {
    "coarsen_type": "HMIS",
    "interp_type": "ext+i",
    "P_max": 4,
    "relax_type_down": "l1-Gauss-Seidel",
    "relax_type_up": "backward-l1-Gauss-Seidel",
}
MAX_CHANGE = 0.5  # of the held unknowns, over size^(2/3): about a layer in 3D, and a few in 2D
PATIENCE = 30  # iterations with a preconditioner that was made for other held unknowns
ROUNDING_RESIDUAL = 1e-7  # relative. Rounding can stop the refinement below it, but not above.


def _work(mat: Any) -> tuple[Any, Any]:
    """Making a Vec is collective and slow, so each matrix keeps a pair."""
    if mat.getAttr("hilbertvi") is None:
        mat.setAttr("hilbertvi", mat.createVecs())
    return mat.getAttr("hilbertvi")


def multiply(mat: Any, a: Array, transposed: bool = False) -> Array:
    source, target = _work(mat)[:: -1 if transposed else 1]
    source.array_w[:] = a
    (mat.multTranspose if transposed else mat.mult)(source, target)
    return target.array_r.copy()


def diagonal_of(mat: Any) -> Array:
    return mat.getDiagonal(_work(mat)[1]).array_r.copy()


def row_magnitudes(mat: Any) -> Array:
    """The sum of the absolute values in each of this rank's rows."""
    starts, _, entries = (
        mat if "aij" in mat.getType() and "baij" not in mat.getType() else mat.convert("aij", PETSc.Mat())
    ).getValuesCSR()
    return np.add.reduceat(np.append(np.abs(entries), 0), starts[:-1])


def is_symmetric(mat: Any) -> bool:
    v = np.random.default_rng(mat.comm.rank).random(mat.getLocalSize()[0])
    agrees = np.abs(multiply(mat, v) - multiply(mat, v, transposed=True)) <= 1e-11 * np.abs(diagonal_of(mat))
    return mat.comm.tompi4py().allreduce(bool(agrees.all()), MPI.LAND)


def _with_held_rows(mat: Any, held: Array | None, shift: Array | None = None) -> Any:
    diagonal, mat = diagonal_of(mat), mat.copy()
    if held is not None:
        mat.zeroRowsColumns((mat.getOwnershipRange()[0] + np.flatnonzero(held)).astype(PETSc.IntType))
    work = _work(mat)[0]
    work.array_w[:] = np.where(diagonal != 0, diagonal, 1.0) + (0 if shift is None else shift)
    mat.setDiagonal(work)
    return mat


class Solver:
    """Solves with `mat` plus the diagonal `shift`, for unknowns that are zero where `held`."""

    def __init__(self, mat: Any, ksp: Any = None, held: Array | None = None, shift: Array | None = None) -> None:
        comm, self.iterations = mat.comm.tompi4py(), 0
        self._free, self._given = 1.0 if held is None else ~held, mat
        holds = held is not None and comm.allreduce(bool(held.any()), MPI.LOR)
        if holds or shift is not None:
            mat = _with_held_rows(mat, held if holds else None, shift)
        self._mat, self._own, self._symmetric = mat, ksp is None, is_symmetric(mat)
        self._ksp = ksp or PETSc.KSP().create(mat.comm)
        if self._own:
            self._ksp.setOperators(mat)
            scaled_row_sums = comm.allreduce(
                float((multiply(mat, np.ones(len(d := diagonal_of(mat))) * self._free) / d).sum())
            )
            mass_like = shift is None and scaled_row_sums > 0.5 * comm.allreduce(
                float((np.ones(len(d)) * self._free).sum())
            )
            self._ksp.setType("cg" if self._symmetric else "gmres")
            self._ksp.pc.setType(
                "jacobi" if mass_like else "hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg"
            )
            self._ksp.setTolerances(atol=0, max_it=1000)
            self._ksp.setOptionsPrefix("hilbertvi_")
            options = PETSc.Options("hilbertvi_pc_hypre_boomeramg_")
            missing = [name for name in BOOMERAMG if self._ksp.pc.getType() == "hypre" and not options.hasName(name)]
            for name in missing:
                options[name] = BOOMERAMG[name]
            self._ksp.setFromOptions()
            for name in missing:
                del options[name]
        tolerances = (PETSc.Options("hilbertvi_").hasName(name) for name in ("ksp_rtol", "ksp_atol"))
        self._sets_tolerance = self._own and not any(tolerances)

    def hold(self, held: Array) -> None:
        """Other unknowns are zero from now on. The preconditioner stays as it is."""
        self._free, self._mat = ~held, _with_held_rows(self._given, held)
        self._ksp.pc.setReusePreconditioner(True)
        self._ksp.setOperators(self._mat, self._ksp.getOperators()[1])
        self._ksp.setTolerances(max_it=PATIENCE)

    def solve(self, b: Array, transposed: bool = False, rtol: float = 1e-13) -> Array:
        if self._sets_tolerance:
            self._ksp.setTolerances(rtol=rtol)
            return self._solve_once(b, transposed)
        # The user's tolerance stands, and may be far looser than the one that is needed.
        x, residual = np.zeros(len(b)), self._free * b
        first = left = self._norm(residual)
        for _ in range(MAX_REFINEMENTS):
            x = x + self._solve_once(residual, transposed)
            residual = self._free * (b - multiply(self._mat, x, transposed))
            before, left = left, self._norm(residual)
            if not rtol * first < left < before / 2:
                break
        if left > max(rtol, ROUNDING_RESIDUAL) * first:
            warnings.warn(
                f"PETSc's solver leaves a relative residual of {left / first:.1e}, so results may be no more "
                "accurate than that. Tighten its tolerances, or give it a better preconditioner.",
                stacklevel=2,
            )
        return x

    def _norm(self, a: Array) -> float:
        work = _work(self._mat)[0]
        work.array_w[:] = a
        return float(work.norm())

    def _solve_once(self, b: Array, transposed: bool) -> Array:
        if not self._own and (held := self._ksp.getOperators()[0]).handle != self._mat.handle:  # it may be shared
            if held.getType() and held.getSizes() != self._mat.getSizes():
                self._ksp.reset()
            self._ksp.setOperators(self._mat)
        rhs, x = _work(self._mat)
        rhs.array_w[:] = self._free * b
        if not math.isfinite(rhs.norm()):
            return np.full(len(b), np.nan)
        (self._ksp.solveTranspose if transposed and not self._symmetric else self._ksp.solve)(rhs, x)
        self.iterations += self._ksp.getIterationNumber()
        if (reason := self._ksp.getConvergedReason()) < 0:
            raise SingularMatrixError(
                f"PETSc's solver failed (reason {reason}): the matrix is singular or indefinite, or needs a ksp="
            )
        return self._free * x.array_r


class HeldSolver:
    """Solves with one matrix as the held unknowns change, and keeps its preconditioner while that serves."""

    def __init__(self, mat: Any) -> None:
        self.mat, self.iterations = mat, 0
        self._solver: Solver | None = None
        self._held = self._first_held = np.zeros(0, bool)

    def solve(self, b: Array, held: Array, rtol: float) -> Array:
        comm = self.mat.comm.tompi4py()
        if self._solver is not None:
            changes = comm.allreduce(np.array([(held != self._held).sum(), (held != self._first_held).sum()]))
            if changes[1] <= MAX_CHANGE * self.mat.getSize()[0] ** (2 / 3):
                if changes[0]:
                    self._solver.hold(held)
                with contextlib.suppress(SingularMatrixError):
                    return self._counted(self._solver, b, held, rtol)
        self._solver = None
        PETSc.garbage_cleanup(self.mat.comm)
        self._solver, self._first_held = Solver(self.mat, held=held), held
        return self._counted(self._solver, b, held, rtol)

    def _counted(self, solver: Solver, b: Array, held: Array, rtol: float) -> Array:
        self._held, solver.iterations = held, 0
        try:
            return solver.solve(b, rtol=rtol)
        finally:
            self.iterations += solver.iterations


class DistributedGram:
    """`free` is false for unknowns that the space holds at zero."""

    def __init__(self, space: Any, mat: Any, ksp: Any) -> None:
        self._space, self.mat, self._ksp = space, mat, ksp
        diagonal = diagonal_of(mat)
        self.free = np.ones(len(diagonal), bool)
        if space._any(~(diagonal > 0)) or not is_symmetric(mat):
            raise ValueError("the Gram matrix is not symmetric positive definite, so it defines no inner product")
        probe = np.random.default_rng(0).uniform(1, 2, len(diagonal))
        self.weights = None if space._any(multiply(mat, probe) != diagonal * probe) else diagonal

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self.mat, self._ksp, ~self.free)

    def apply(self, a: Array) -> Array:
        return multiply(self.mat, a) if self.weights is None else self.weights * a

    def solve(self, b: Array) -> Array:
        return self._solver.solve(b) if self.weights is None else self.free * b / self.weights

    def dual_norm(self, b: Array) -> float:
        representer = self._solver.solve(b, rtol=3e-2) if self.weights is None else self.solve(b)
        return math.sqrt(abs(self._space._sum(b @ representer)))
