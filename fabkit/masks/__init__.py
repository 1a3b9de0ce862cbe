"""Lithography masks: from a unit cell to checked GDSII and OASIS files.

Lengths are in steps of the mask's grid (`grid_nm`), unless a name carries a unit. The material of higher
permittivity is called *solid* and the other *air*; either of these two *tones* may be the one that is drawn.
A *field* is one finite patch of crystal.

`mask` holds the entry points. Each of the following imports only those before it, and is best read in turn:

- `pattern` turns the unit cell into polygons, applies the bias and snaps them to the grid.
- `tiling` fills a field with arrays of a few distinct pieces, and draws its defects.
- `layout` adds access waveguides, the dose matrix, labels, marks and write fields.
- `checks` holds the design-rule checks, and the notices that they lead to.
- `as_fabricated` solves the band gap again from the snapped polygons, under fabrication errors.
- `export` writes the files, and `report` presents the results, whose types are in `result`.
"""
