"""Turns a UFL integrand into scalar factors of the values and derivatives of its test and trial functions."""

from __future__ import annotations

from typing import Any, NamedTuple

from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from hilbertvi.discretizations.weak_forms.tape import OPERATIONS, VALUE, Input, Tape

GEOMETRY = {
    "SpatialCoordinate": "position",
    "FacetNormal": "normal",
    "CellDiameter": "diameter",
    "CellVolume": "volume",
}
NOT_LINEAR = "the form is not linear in v: {}. Every term must hold v, or a derivative of it, exactly once"


class Slot(NamedTuple):
    """A value or a derivative of the test function (number 0) or of the trial function (number 1)."""

    number: int
    component: int
    direction: int


Factors = dict[tuple[Slot, ...], int]  # for each product of slots, the place of its factor on the tape


class Integrand(NamedTuple):
    tape: Tape
    factors: Factors


def lowered(expression: Any, unknown: dict[str, Any], data: list[Any]) -> Integrand:
    lowering = _Lowering(unknown, data)
    factors = lowering.scalar(apply_derivatives(apply_algebra_lowering(expression)), (), {})
    return Integrand(lowering.tape, factors)


class _Lowering:
    def __init__(self, unknown: dict[str, Any], data: list[Any]) -> None:
        self.tape, self._unknown, self._data = Tape(), unknown, data
        self._known: dict[Any, Factors] = {}

    def scalar(self, e: Any, component: tuple[int, ...], indices: dict[int, int]) -> Factors:
        """One component of e, with its free indices at the given values."""
        key = id(e), component, tuple(indices[i] for i in getattr(e, "ufl_free_indices", ()))
        if isinstance(e, classes.Condition):
            return self._operation(e, component, indices)
        if key not in self._known:
            self._known[key] = self._entry(e, component, indices)
        return self._known[key]

    def _entry(self, e: Any, component: tuple[int, ...], indices: dict[int, int]) -> Factors:
        if isinstance(e, classes.Terminal):
            return self._terminal(e, component, VALUE)
        first, *rest = e.ufl_operands
        if isinstance(e, classes.Grad):
            if not isinstance(first, classes.FormArgument):
                raise ValueError("the form has a second derivative, which is not evaluated; integrate it by parts")
            return self._terminal(first, component[:-1], component[-1])
        if isinstance(e, classes.Indexed):
            chosen = (int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in rest[0])
            return self.scalar(first, (*chosen, *component), indices)
        if isinstance(e, classes.ComponentTensor):
            return self.scalar(first, (), indices | {i.count(): k for i, k in zip(rest[0], component, strict=True)})
        if isinstance(e, classes.ListTensor):
            return self.scalar(e.ufl_operands[component[0]], component[1:], indices)
        if isinstance(e, classes.IndexSum):
            values = range(e.dimension())
            return self._sum([self.scalar(first, component, indices | {e.index().count(): k}) for k in values])
        if isinstance(e, classes.Variable | classes.Conj | classes.Real):
            return self.scalar(first, component, indices)
        return self._operation(e, component, indices)

    def _terminal(self, e: Any, component: tuple[int, ...], direction: int) -> Factors:
        name = type(e).__name__
        if isinstance(e, classes.Zero):
            return {}
        if isinstance(e, classes.RealValue):
            return self._plain(float(e))
        if isinstance(e, classes.Identity):
            return self._plain(float(component[0] == component[1]))
        if isinstance(e, classes.PermutationSymbol):
            return self._plain(float(e[component]))
        if isinstance(e, classes.Argument):
            return {(Slot(e.number(), component[0], direction),): self.tape.one}
        if kinds := [kind for kind, symbol in self._unknown.items() if symbol is e]:
            return self._plain(Input(kinds[0], component[0], direction))
        if places := [i for i, symbol in enumerate(self._data) if symbol is e]:
            return self._plain(Input("data", places[0], direction))
        if name in GEOMETRY:
            return self._plain(Input(GEOMETRY[name], *component))
        remedy = "; give it as data, after the form" if name in ("Coefficient", "Constant") else ""
        raise ValueError(f"the form uses a UFL {name}, which is not evaluated{remedy}")

    def _plain(self, entry: float | Input) -> Factors:
        return {(): self.tape.record(entry)} if entry else {}

    def _operation(self, e: Any, component: tuple[int, ...], indices: dict[int, int]) -> Factors:
        name, tape = type(e).__name__, self.tape
        if name not in OPERATIONS:
            raise ValueError(f"the form uses the UFL operation {name}, which is not evaluated")
        shaped = lambda part: not isinstance(part, classes.Condition) and part.ufl_shape
        parts = [self.scalar(part, component if shaped(part) else (), indices) for part in e.ufl_operands]
        if name == "Sum":
            return self._sum(parts)
        if name == "Product":
            pairs = [(a, b) for a in parts[0] for b in parts[1]]
            return self._sum([{tuple(sorted(a + b)): tape.apply(name, parts[0][a], parts[1][b])} for a, b in pairs])
        if name == "Division":
            divisor = self._without_slots(parts[1], name)
            return {slots: tape.apply(name, place, divisor) for slots, place in parts[0].items()}
        if name == "Conditional":
            test, branches = self._without_slots(parts[0], name), parts[1:]
            return {
                slots: tape.apply(name, test, *(branch.get(slots, tape.zero) for branch in branches))
                for slots in branches[0] | branches[1]
            }
        return {(): tape.apply(name, *(self._without_slots(part, name) for part in parts))}

    def _without_slots(self, factors: Factors, operation: str) -> int:
        if any(factors.keys()):
            raise ValueError(NOT_LINEAR.format(f"it stands inside {operation}"))
        return factors.get((), self.tape.zero)

    def _sum(self, terms: list[Factors]) -> Factors:
        total: Factors = {}
        for term in terms:
            for slots, place in term.items():
                total[slots] = self.tape.apply("Sum", total.get(slots, self.tape.zero), place)
        return total
