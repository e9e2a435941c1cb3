"""Newton's method and its relatives, and the Newton correction by which errors are estimated."""
