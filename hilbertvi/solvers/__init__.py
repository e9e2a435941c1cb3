"""One method a file. They see vectors, operators and sets, and never an array of coefficients."""
