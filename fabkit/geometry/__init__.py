"""The geometry of a two-dimensional crystal, from which both the solvers and the masks start.

Lengths are in units of the period a, unless a module says otherwise. Read the modules in this order:

- `cell` defines the unit cell, `structure` places it among layers, and `from_spec` builds both from a spec.
- `layout_file` and `layout_dump` read a unit cell from a GDSII or OASIS file.
- `regions` resolves overlapping shapes, and `fourier` gives the Fourier coefficients of ε.
- `zone` describes the Brillouin zone, and `symmetry` finds the symmetry of the crystal.
- `motif` isolates the holes of one lattice site, and `defects` moves and resizes them.
- `sidewall` draws a sidewall grating. `finite_beam` assembles a beam of finite length from its
  `beam_sections`, and `beam_field` counts the periods that fit in a mask.
- `fabrication` turns the drawn cell into the fabricated one, by `blur` and `offset`. Both act on the cell's
  `level_sets`. `contour` traces a blurred outline, and `topology` counts the features that are left.
- `supercell` gives the Fourier coefficients of a fabricated defect.
- `planar` and `periodic` hold the polygon operations that the others share.
"""
