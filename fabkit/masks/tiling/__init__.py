"""Filling a field with arrays of a few distinct pieces, so that a large field costs no more than a small one.

`field` defines what all tilings share, and `selection` chooses among the four: `stamp` places whole holes or
rods, `cut` cuts any pattern along the sides of its cells, `grating` draws whole lines, and `beam` draws a
nanobeam. `defects` collects the changes that defects make, which `stamp_defects` and `beam` draw.
"""
