"""Refinement studies: running, tabulating, storing and drawing them."""
