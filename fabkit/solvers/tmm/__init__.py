"""Thin films by characteristic matrices."""
