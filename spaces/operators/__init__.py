"""Operators between spaces, and their algebra."""
