"""Inverse design: from what is wanted to a structure."""
