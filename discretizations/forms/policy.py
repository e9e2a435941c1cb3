"""How a space integrates. No choice here depends on the number of cells, so refining never costs accuracy."""

from __future__ import annotations

from dataclasses import dataclass

# A cell is smooth if a low-degree fit to the cheap rule's samples leaves less than this share of ∫|f|.
# The rule is exact for over twice that degree, so its error is far below the tolerance.
SMOOTH_MISFIT = 3e-4


@dataclass(frozen=True)
class Integration:
    """The rules for integrals against a basis of `degree`, on cells of dimension `dim`."""

    dim: int
    degree: int

    @property
    def tolerance(self) -> float:
        """Relative to ∫|f|. A jump lies in ever more pieces as they shrink, except on a line."""
        return 1e-11 if self.dim == 1 else 1e-7

    @property
    def data_degree(self) -> int:
        """That of the rule for data, which is applied on smaller pieces until it meets the tolerance."""
        return 2 * self.degree + 4

    @property
    def screening_degree(self) -> int | None:
        """That of a cheaper rule, which settles the smooth cells first. On a line it would save nothing."""
        return None if self.dim == 1 else max(4, 2 * self.degree + 2)

    def nonlinear_degree(self, argument_degree: int) -> int:
        """That of the fixed rule for g(u): exact for a cubic term against the basis, with some to spare."""
        spare = 6 if self.dim == 1 else 2
        return max(4 * max(self.degree, argument_degree), 3) + spare
