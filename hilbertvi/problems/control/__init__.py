"""The three parts of a control problem: the state equation, the objective, and the problem reduced to the control."""
