"""Comparison, fitting and uncertainty, for any model."""
