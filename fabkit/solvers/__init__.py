"""Solvers of Maxwell's equations. They take and return arrays, and know nothing of specs, files or plots.

- `tmm`: reflectance and transmittance of unpatterned multilayers, by the transfer-matrix method.
- `pwe`: bands and band gaps of 2D photonic crystals, by plane-wave expansion. It also holds the search for
  band edges and the band diagrams, which `slab` reuses.
- `slab`: guided bands of photonic-crystal slabs, gratings and nanobeams of finite thickness, in 3D.
- `slab.defects`: modes and quality factors of cavities and waveguides in such a slab, in a supercell.
- `scattering`: reflection and transmission spectra of a patterned film that is illuminated from above.
- `numerics`: the linear algebra, convolutions and error estimates that several of these share.

Each solver's `__init__` states its equations and units, and the order in which to read its files.
"""
