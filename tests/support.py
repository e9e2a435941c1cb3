"""Spaces and reference computations that several tests share."""

import warnings
from dataclasses import dataclass

import numpy as np
from hypothesis import strategies as st
from scipy.optimize import minimize

import hilbertvi as hv

seeds = st.integers(0, 2**31)


@dataclass
class Terms:
    """A polynomial as {power: coefficient}."""

    terms: dict

    def __add__(self, other):
        return Terms({k: self.terms.get(k, 0) + other.terms.get(k, 0) for k in self.terms | other.terms})

    def __sub__(self, other):
        return self + -1.0 * other

    def __rmul__(self, factor):
        return Terms({k: factor * c for k, c in self.terms.items()})


class Polynomials(hv.Space):
    """Polynomials in L²(0, 1), with no arrays anywhere."""

    def dot(self, a, b):
        return sum(c * d / (j + k + 1) for j, c in a.terms.items() for k, d in b.terms.items())

    def zero(self):
        return Terms({})

    def of(self, *coefficients):
        return self.vector(Terms(dict(enumerate(coefficients))))


def weighted_space(n, rng):
    root = rng.standard_normal((n, n))
    return hv.Euclidean(n, gram=root @ root.T / n + np.diag(rng.uniform(0.2, 3, n)))


def gram_of(space):
    return np.array([space.dual(space.vector(e)) for e in np.eye(space.dim)])


def matrix_of(A):
    return np.array([A(A.domain.vector(e)).coefficients for e in np.eye(A.domain.dim)]).T


def monotone_operator(space, rng, modulus=0.3):
    n = space.dim
    root, skew = rng.standard_normal((2, n, n)) / np.sqrt(n)
    return hv.MatrixOperator(space, space, form=root @ root.T + skew - skew.T + modulus * gram_of(space))


def nearest_by_slsqp(z, inequalities):
    """The point nearest z with inequalities(coefficients) ≥ 0, from SciPy."""
    M, a = gram_of(z.space), z.coefficients
    found = minimize(
        lambda x: (x - a) @ M @ (x - a) / 2,
        np.zeros(len(a)),
        jac=lambda x: M @ (x - a),
        constraints={"type": "ineq", "fun": inequalities},
        method="SLSQP",
        options={"ftol": 1e-15, "maxiter": 1000},
    )
    return z.space.vector(found.x)


def shuffled(mesh, rng):
    """The same cells, with points, cells and corners in another order."""
    number = rng.permutation(len(mesh.points))
    cells = rng.permuted(number[mesh.cells][rng.permutation(mesh.num_cells)], axis=1)
    return hv.Mesh(mesh.points[np.argsort(number)], cells, {k: number[f] for k, f in mesh.boundaries.items()})


def iterates(problem, method, count, start=None):
    """The start and the next `count` points, or as many as there are before an exact solution."""
    points = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hv.ConvergenceWarning)
        hv.solve(problem, method, start=start, tol=0, max_iterations=count, callback=lambda k, x: points.append(x))
    return points


def taylor_orders(problem, u, direction):
    """Those of the remainders of the objective, after the gradient's term and after the Hessian's."""
    value, slope = problem.objective(u), problem.gradient(u).inner(direction)
    bend, steps = problem.hessian(u)(direction).inner(direction), np.array([4e-3, 2e-3])
    first = np.array([problem.objective(u + t * direction) - value - t * slope for t in steps])
    second = first - steps**2 * bend / 2
    return np.log2(first[0] / first[1]), np.log2(second[0] / second[1])
