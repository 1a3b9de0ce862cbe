"""Lattices: their bands, gaps and period."""
