"""Array routines behind the spaces, operators and sets."""
