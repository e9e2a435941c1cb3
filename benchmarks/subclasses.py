"""An empty subclass, or a box given as two, must be as quick as the plain class on an obstacle problem."""

from _measure import finish, least_seconds, target

import hilbertvi as hv


def empty(cls):
    return type(f"My{cls.__name__}", (cls,), {})


def two_boxes(V, lower, upper):
    return hv.Intersection(hv.Box(V, lower=lower), hv.Box(V, upper=upper))


def solve(box=hv.Box, method=hv.Newton, term=hv.L1Norm, operator=hv.EllipticOperator):
    V = hv.H1(hv.rectangle_mesh(256), dirichlet="left")
    problem = hv.VariationalInequality(operator(V) + V.load(2), box(V, -0.3, 1), nonsmooth=term(V, {"right": 0.1}))
    assert hv.solve(problem, method()).converged


VARIANTS = {
    "Box": {"box": empty(hv.Box)},
    "two boxes": {"box": two_boxes},
    "Newton": {"method": empty(hv.Newton)},
    "L1Norm": {"term": empty(hv.L1Norm)},
    "EllipticOperator": {"operator": empty(hv.EllipticOperator)},
}

if __name__ == "__main__":
    plain = least_seconds(solve, repeats=5)
    for name, parts in VARIANTS.items():
        target(f"{name}, over the plain classes", least_seconds(lambda parts=parts: solve(**parts)) / plain, 1.3)
    finish()
