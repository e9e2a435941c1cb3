"""Nonsmooth convex terms."""
