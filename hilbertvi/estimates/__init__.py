"""How far a discrete solution is from that of the undiscretised problem."""
