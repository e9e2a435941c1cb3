"""Decides when a run ends, and says why. `attempt.py` has the loop, and `convergence.py` the two rules."""
