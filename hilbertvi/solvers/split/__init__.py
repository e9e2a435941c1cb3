"""Methods for split and equilibrium problems."""
