"""Differential, integral and coupling operators."""
