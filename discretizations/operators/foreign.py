"""What a space of another library offers so that `WeakForm` and `Functional` accept it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from hilbertvi.spaces.operators.operator import Operator
from hilbertvi.spaces.space import Vector


class AssemblesForms(ABC):
    """The space calls `form` with UFL symbols of its own, and assembles what that returns."""

    @abstractmethod
    def weak_form(self, form: Callable[..., object], data: Sequence[object]) -> Operator:
        """The operator of ``form(u, v, *data)``."""

    @abstractmethod
    def functional(
        self, form: Callable[..., object], data: Sequence[object]
    ) -> tuple[Callable[[Vector], float], Operator]:
        """The value and the gradient of ``form(u, *data)``."""
