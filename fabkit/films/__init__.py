"""Layers and their optics."""
