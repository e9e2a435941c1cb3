"""Large problems with bounds on their unknowns or rows."""
