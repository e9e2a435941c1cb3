"""A space of PyTorch tensors, on a GPU if there is one. The library's solvers run on it as they are.

It needs ``pip install torch``. The space is L²(0, 1) under the midpoint rule on a graded grid. The problem is a
nonlinear integral equation between two bounds, whose derivative comes from automatic differentiation. Only numbers,
such as inner products, ever leave the device.
"""

import torch

import hilbertvi as hv

# Tolerances and difference quotients assume double precision, which Apple's GPUs do not have.
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")


class TensorSpace(hv.Space):
    """Values at the `points`, with ⟨u, v⟩ = Σ wᵢuᵢvᵢ."""

    def __init__(self, cells):
        edges = torch.linspace(0, 1, cells + 1, dtype=torch.float64, device=DEVICE) ** 2
        self.points, self.weights, self.dim = (edges[1:] + edges[:-1]) / 2, edges.diff(), cells

    def dot(self, a, b):
        return torch.dot(self.weights * a, b).item()

    def zero(self):
        return torch.zeros_like(self.weights)

    def inner_products(self, vectors, x):
        """This is optional. A Krylov method then waits for the device once, and not once for each vector."""
        if not vectors:
            return super().inner_products(vectors, x)
        return (torch.stack([v.coefficients for v in vectors]) @ (self.weights * x.coefficients)).cpu().numpy()


class Between(hv.ConvexSet):
    """The weights are diagonal, so to project is to clip."""

    def __init__(self, space, lower, upper):
        super().__init__(space)
        self.lower, self.upper = lower, upper

    def project(self, u):
        return self.space.vector(u.coefficients.clamp(self.lower, self.upper))


def tensor_operator(space, function):
    """An operator from a function of tensors, with the derivative that PyTorch finds."""

    def derivative(u):
        return lambda v: space.vector(torch.func.jvp(function, (u.coefficients,), (v.coefficients,))[1])

    return hv.Operator(space, lambda u: space.vector(function(u.coefficients)), derivative=derivative)


def build(cells):
    """F(u) = u + u³ + ∫₀ᵗu − f on 0 ≤ u ≤ 1, where f makes the solution 2t − 1/2, clipped to the bounds."""
    space = TensorSpace(cells)
    t, w = space.points, space.weights
    ramp = 2 * t - 0.5
    solution = ramp.clamp(0, 1)
    f = ramp + solution**3 + solution**2 / 4 + (t - 0.75).clamp(min=0)
    F = tensor_operator(space, lambda u: u + u**3 + (w * u).cumsum(0) - w * u / 2 - f)
    return hv.VariationalInequality(F, Between(space, 0, 1)), space.vector(solution)


print(f"On {DEVICE}:\n{'method':>14}{'cells':>8}{'iterations':>12}{'evaluations':>13}{'error':>10}")
for method in None, "extragradient", "tikhonov":
    for cells in 100, 1000, 10_000:
        problem, solution = build(cells)
        result = hv.solve(problem, method)
        assert result.converged and result.solution.coefficients.device.type == DEVICE.type
        error = (result.solution - solution).norm()
        print(f"{type(result.method).__name__:>14}{cells:8}{result.iterations:12}{result.evaluations:13}{error:10.1e}")
