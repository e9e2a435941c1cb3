"""A guaranteed bound in H¹, for diffusion with reaction and obstacles."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from hilbertvi.discretizations.bounds.diffusion import Diffusion, cell_values, whole_facets
from hilbertvi.discretizations.bounds.energy import energy_bound, settled
from hilbertvi.discretizations.bounds.friedrichs import least_eigenvalue
from hilbertvi.discretizations.forms.bilinear import is_zero
from hilbertvi.discretizations.forms.functions import Pointwise, is_number
from hilbertvi.discretizations.forms.transcript import NoGuaranteeError
from hilbertvi.discretizations.function_spaces.stated import sources_of, undiscretised, weighted_sum
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.discretizations.meshes.regions import region_cells
from hilbertvi.discretizations.operators.elliptic import Coefficients
from hilbertvi.estimates.estimate import QUADRATURE, ErrorEstimate, indicators_from
from hilbertvi.estimates.stated import SAME_PROBLEM, Stated, solved_closely
from hilbertvi.spaces.operators.algebra import terms_of, unshifted
from hilbertvi.spaces.operators.linear import Identity
from hilbertvi.spaces.sets.abilities.nodal import bounds_of
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.sets.intersection import members_of
from hilbertvi.spaces.sets.whole_space import WholeSpace
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array

ROUNDING, LEAST_LINE = 1e-15, 2000  # of the function's norm, for each unknown along a line but at least so many
UNBALANCED = 0.1  # of the bound. Above it the discrete problem is solved more closely first.
SAMPLED = f"the data have no feature that dense sampling misses; {QUADRATURE:.0%} is included for quadrature"


class H1Bounds:
    """For one `build`, on any mesh. It remembers the least eigenvalue, which belongs to the undiscretised problem."""

    def __init__(self) -> None:
        self._eigenvalue: float | None = None

    def __call__(self, plain: Stated, x: Vector) -> ErrorEstimate:
        problem = _diffusion_of(plain)
        self._eigenvalue = self._eigenvalue or least_eigenvalue(problem)
        estimate, unbalanced = self._through(plain, problem, x, x)
        if unbalanced > UNBALANCED:
            closer = self._through(plain, problem, x, solved_closely(plain, x))[0]
            return min(estimate, closer, key=lambda found: found.value)
        return estimate

    def _through(self, plain: Stated, problem: Diffusion, x: Vector, u: Vector) -> tuple[ErrorEstimate, float]:
        """The bound for u plus the distance from x, and the share of it that a closer solve could remove."""
        assert self._eigenvalue is not None
        space, eigenvalue = problem.space, self._eigenvalue
        lower, upper = bounds_of(plain.problem.feasible_set) or (np.full(space.dim, s * np.inf) for s in (-1, 1))
        u = settled(problem, u, lower, upper)
        energy = energy_bound(problem, u, lower, upper, eigenvalue)
        stiffness, mass = _norm_in_terms_of_energy(plain, problem)
        moved = (x - u).norm()
        rounding = ROUNDING * u.norm() * max(space.dim ** (1 / plain.mesh.dim), LEAST_LINE)
        bound = (1 + QUADRATURE) * math.sqrt(stiffness * energy.value**2 + mass * energy.in_l2**2)
        value = bound + moved + rounding
        modulus = 1 / (stiffness + mass / eigenvalue)
        coercive = f"F is strongly monotone with the modulus {modulus:.4g}, which follows from its coefficients"
        assumptions = coercive, "the coefficients are constant on each cell, as was checked", SAME_PROBLEM, SAMPLED
        estimate = ErrorEstimate(value, True, indicators_from(energy.squares, value), assumptions, floor=rounding)
        return estimate, (energy.unbalanced / (energy.value or 1.0) * bound + moved) / (value or 1.0)


def _diffusion_of(plain: Stated) -> Diffusion:
    problem, mesh = plain.problem, plain.mesh
    if problem.nonsmooth is not None:
        raise NoGuaranteeError("no bound is known in H¹ for a nonsmooth term")
    linear, shift = unshifted(problem.operator)
    diffusion, reaction = _coefficients(plain, linear)
    loads, boundary_loads = [], []
    for source in () if shift is None else sources_of(shift):
        if not source.is_load:
            raise NoGuaranteeError("a constant term of F is a function, where a bound in H¹ needs space.load(f)")
        term = -source.weight, undiscretised(source.function, mesh)
        if source.on is None:
            loads.append(term)
        else:
            boundary_loads.append((whole_facets(mesh, source.on), weighted_sum([term])))
    lower, upper, fixed = _conditions(plain)
    load = loads[0][1] if len(loads) == 1 and loads[0][0] == 1 else weighted_sum(loads)
    return Diffusion(problem.space, diffusion, reaction, load, boundary_loads, fixed, lower, upper)


def _coefficients(plain: Stated, F: Any) -> tuple[Array, Array]:
    mesh, forms = plain.mesh, []
    for weight, A in terms_of(F):
        if isinstance(A, Identity):
            given = plain.transcript.arguments_of(A.domain)
            forms.append((weight, Coefficients(given["stiffness"], None, given["mass"])))
        elif statement := getattr(A, "statement", None):
            forms += [(weight * share, form) for share, form in statement]
        else:
            raise NoGuaranteeError("in H¹ a bound needs F to be a sum of EllipticOperators and loads")
    if not all(is_zero(form.advection) for _, form in forms):
        raise NoGuaranteeError("no bound is known in H¹ with advection")
    parts = [weight * _on_cells("diffusion", mesh, form.diffusion, 2) for weight, form in forms]
    if any(part.ndim > 1 for part in parts):
        parts = [_as_matrices(part, mesh.dim) for part in parts]
    diffusion = np.asarray(sum(parts))
    reaction = np.asarray(sum(weight * _on_cells("reaction", mesh, form.reaction, 0) for weight, form in forms))
    if diffusion.ndim > 1 and not np.allclose(diffusion, diffusion.swapaxes(1, 2), rtol=1e-12, atol=0):
        raise NoGuaranteeError("the diffusion is not symmetric")
    if not (diffusion if diffusion.ndim == 1 else np.linalg.eigvalsh(diffusion)).min() > 0 or reaction.min() < 0:
        raise NoGuaranteeError("the diffusion is not positive everywhere, or the reaction is negative somewhere")
    return diffusion, reaction


def _on_cells(name: str, mesh: Mesh, f: Any, rank: int) -> Array:
    return cell_values(name, mesh, _entrywise(0.0 if f is None else f, mesh), rank)


def _entrywise(f: Any, mesh: Mesh) -> Any:
    """The undiscretised coefficient, which may be a matrix of functions, and may be given by region."""
    if isinstance(f, Mapping):
        return {region: _entrywise(part, mesh) for region, part in f.items()}
    if isinstance(f, list | tuple | np.ndarray) and not is_number(f):
        return [_entrywise(part, mesh) for part in f]
    return undiscretised(f, mesh)


def _as_matrices(values: Array, dim: int) -> Array:
    return values if values.ndim > 1 else values[:, None, None] * np.eye(dim)


def _conditions(plain: Stated) -> tuple[Any, Any, list[tuple[Array, Any]]]:
    """The two obstacles, and the fixed parts of the boundary with their values."""
    mesh, space = plain.mesh, plain.problem.space
    fixed: list[tuple[Array, Any]] = []
    if space.dirichlet_facets is not None:
        fixed.append((whole_facets(mesh, plain.transcript.arguments_of(space)["dirichlet"]), 0.0))
    obstacles: dict[str, list[Any]] = {"lower": [], "upper": []}
    for C in members_of(plain.problem.feasible_set):
        if isinstance(C, WholeSpace):
            continue
        if not isinstance(C, Box) or bounds_of(C) is None:
            raise NoGuaranteeError(f"no bound is known in H¹ for {type(C).__name__}")
        given = plain.transcript.arguments_of(C)
        parts = (given["fixed"] or {}).items()
        fixes_region = any(region_cells(mesh, part) is not None for part, _ in parts)
        if fixes_region or any(isinstance(given[name], Mapping) for name in obstacles):
            raise NoGuaranteeError("no bound is known for obstacles on a boundary or on a region alone")
        fixed += [(whole_facets(mesh, part), undiscretised(g, mesh)) for part, g in parts]
        for name, found in obstacles.items():
            found += [] if given[name] is None else [undiscretised(given[name], mesh)]
    return _tightest(obstacles["lower"], np.maximum, -np.inf), _tightest(obstacles["upper"], np.minimum, np.inf), fixed


def _tightest(bounds: list[Any], extreme: Any, default: float) -> Any:
    if all(map(is_number, bounds)):
        return float(functools.reduce(extreme, bounds, default))
    return functools.reduce(lambda f, g: Pointwise(extreme, (f, g)), bounds)


def _norm_in_terms_of_energy(plain: Stated, problem: Diffusion) -> tuple[float, float]:
    """Numbers a and b with ‖e‖² ≤ a·|||e|||² + b·∫e²."""
    given, mesh = plain.transcript.arguments_of(problem.space), plain.mesh
    stiffness = _on_cells("stiffness of the space", mesh, given["stiffness"], 2)
    if stiffness.ndim == 1:
        ratio = float((stiffness / problem.weakest).max())
    else:
        relative = np.linalg.solve(_as_matrices(problem.diffusion, mesh.dim), stiffness)
        ratio = float(np.linalg.eigvals(relative).real.max())
    excess = _on_cells("mass of the space", mesh, given["mass"], 0) - ratio * problem.reaction
    return ratio, max(float(excess.max()), 0.0)
