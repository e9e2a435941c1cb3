"""Games, markets and networks."""

import numpy as np

from hilbertvi.catalogue.entry import Entry, l2_space, of_size, without_mesh
from hilbertvi.discretizations.integral.integral_operator import IntegralOperator
from hilbertvi.discretizations.meshes.mesh import Mesh
from hilbertvi.problems.variational_inequality import VariationalInequality
from hilbertvi.spaces.array_space import Euclidean
from hilbertvi.spaces.operators.linear import Identity, LinearOperator
from hilbertvi.spaces.operators.matrix import wrap_matrix
from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.sets.box import Box
from hilbertvi.spaces.sets.product_set import ProductSet
from hilbertvi.spaces.sets.simplex import Simplex
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import Array, require_finite, require_integer


def network(n: int, seed: int = 0, gain: float = 1.0) -> VariationalInequality:
    """H. Sun's family (arXiv:2606.00778): a random network with 50 hidden units. `gain` multiplies its first layer."""
    H, rng = Euclidean(require_integer("the size", n, 1, 10**5)), np.random.default_rng(seed)
    first, second, inner_bias, outer_bias = (rng.uniform(-0.5, 0.5, shape) for shape in ((50, n), (n, 50), 50, n))
    first *= require_finite("gain", gain)

    def layers(x: Vector) -> tuple[Array, Array]:
        hidden = np.tanh(first @ x.raw + inner_bias)
        return hidden, np.tanh(second @ hidden + outer_bias)

    def derivative(x: Vector) -> LinearOperator:
        hidden, output = layers(x)
        return wrap_matrix(H, H, (1 - output**2)[:, None] * second * (1 - hidden**2) @ first, is_form=False)

    F = Operator(H, lambda x: H.wrap_raw(layers(x)[1]), derivative=derivative, monotone=False)
    return VariationalInequality(F, Simplex(H))


def kojima_shindo(n: int) -> VariationalInequality:
    H = of_size(n, 4)

    def F(x: Vector) -> Vector:
        a, b, c, d = x.raw
        return H.vector(
            [
                3 * a * a + 2 * a * b + 2 * b * b + c + 3 * d - 6,
                2 * a * a + a + b * b + 10 * c + 2 * d - 2,
                3 * a * a + a * b + 2 * b * b + 2 * c + 9 * d - 9,
                a * a + 3 * b * b + 2 * c + 3 * d - 3,
            ]
        )

    return VariationalInequality(Operator(H, F, monotone=False), Box(H, lower=0))


def cournot(n: int) -> VariationalInequality:
    """The oligopoly of Murphy, Sherali and Soyster (1982). F is not defined at zero."""
    H = of_size(n, 5)
    costs = np.array([10, 8, 6, 4, 2])
    exponents = np.array([1.2, 1.1, 1, 0.9, 0.8])

    def F(x: Vector) -> Vector:
        q = x.raw
        return H.vector(costs + (q / 5) ** (1 / exponents) - (5000 / q.sum()) ** (1 / 1.1) * (1 - q / (1.1 * q.sum())))

    return VariationalInequality(F, Box(H, lower=0))


def braess(n: int) -> VariationalInequality:
    """Flows on three paths, or with size 2 on those that avoid the shortcut."""
    H = Euclidean(require_integer("the number of paths", n, 2, 3))
    links = np.array([[1, 0, 1], [0, 1, 1], [1, 0, 0], [0, 1, 0], [0, 0, 1]])[:, :n]
    F = lambda x: H.vector(([10, 10, 1, 1, 1] * (links @ x.raw) + [0, 0, 50, 50, 10]) @ links)
    return VariationalInequality(F, Simplex(H, 6))


def game(n: int, seed: int = 0) -> VariationalInequality:
    """Mixed Nash equilibria of three players with n strategies each, and random losses."""
    losses = np.random.default_rng(seed).standard_normal(
        (3, *[require_integer("the number of strategies", n, 1, 200)] * 3)
    )
    C = ProductSet(*[Simplex(Euclidean(n))] * 3)

    def F(x: Vector) -> Vector:
        a, b, c = x.raw.reshape(3, n)
        return C.space.vector(np.concatenate([losses[0] @ c @ b, a @ (losses[1] @ c), a @ (b @ losses[2])]))

    return VariationalInequality(Operator(C.space, F, monotone=False), C)


def crowd_density(t: Array) -> Array:
    return np.pi * np.maximum(-np.cos(2 * np.pi * t), 0)


def crowd(mesh: Mesh, degree: int = 0, space: str = "l2") -> VariationalInequality:
    """A density that avoids congestion and is drawn to itself: F(u) = u − 3∫cos 2π(t − s)u(s)ds + V.

    The attraction makes F non-monotone. The potential V is chosen so that `crowd_density` solves it.
    """
    H = l2_space(mesh, degree, space)
    attraction = IntegralOperator(H, lambda t, s: np.cos(2 * np.pi * (t - s)))
    F = Identity(H) - 3 * attraction + H.project(lambda t: np.pi / 4 * np.cos(2 * np.pi * t))
    return VariationalInequality(Operator(H, F, derivative=F.derivative, monotone=False), Simplex(H))


ENTRIES = (
    without_mesh("random-network", "a random neural network on the simplex", network, None, (3, 12, 50, 200)),
    without_mesh(
        "kojima-shindo",
        "a complementarity problem with two solutions, one degenerate",
        kojima_shindo,
        lambda n: [[1, 0, 3, 0], [6**0.5 / 2, 0, 0, 0.5]],
        (4,),
    ),
    without_mesh(
        "cournot",
        "five firms with nonlinear costs and demand",
        cournot,
        lambda n: [36.93251082, 41.81814166, 43.70657852, 42.65923974, 39.17895252],
        (5,),
        start=10.0,
    ),
    without_mesh(
        "braess", "traffic on a network where a new road slows everyone", braess, lambda n: [6 / n] * n, (2, 3)
    ),
    without_mesh("three-player-game", "a random game in mixed strategies", game, None, (2, 4, 8)),
    Entry("crowd", "a non-monotone problem for densities", crowd, lambda: crowd_density, (32, 64, 128, 256)),
)
