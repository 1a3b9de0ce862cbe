"""Mask geometry and rule checks. Lengths are in steps of the mask's grid, unless a name says otherwise."""
