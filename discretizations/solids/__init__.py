"""Elasticity, contact and friction."""
