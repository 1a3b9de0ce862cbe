"""Filling a field with arrays of a few distinct pieces, so that a large field costs no more than a small one.

A *field* is one finite patch of crystal, and a *piece* is a region that becomes one cell of the mask file.
`field` defines what all tilings share. `stamp` places whole holes or rods, `cut` cuts any pattern along the
sides of its cells and a grating between its lines, and `beam` draws a nanobeam. `defects` collects the
changes that defects make, which `stamp` and `beam` draw. `fabkit.masks.layout.device` chooses the tiling.
"""
