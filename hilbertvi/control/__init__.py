"""Control problems. Each class states an equation and an objective for the one reduced problem."""

from hilbertvi.control.general import ControlProblem
from hilbertvi.control.ode import ODEControl
from hilbertvi.control.optimal import OptimalControl
from hilbertvi.control.parabolic import ParabolicControl

__all__ = ["ControlProblem", "ODEControl", "OptimalControl", "ParabolicControl"]
