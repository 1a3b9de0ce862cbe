"""Photonic crystals from one spec to a mask or an etch recipe."""
