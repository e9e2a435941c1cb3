"""Variational inequalities in time."""
