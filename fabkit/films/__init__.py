"""Multilayer thin films: their layers, spectra, resonances and fields, and fits to their fringes.

- `layers` and `stack` expand a spec into layers, and `graded` and `blur` describe graded films.
- `optics` gives the layers their refractive indices and calls the transfer-matrix solver.
- `spectrum`, `resonances`, `dips` (of an angle scan) and `field` compute what a run reports.
- `sample`, `orders`, `measured_scans` and `optical_thickness` connect a film to `fabkit.fitting`.
- `design` synthesises reflectors, and `omni` is the omnidirectional filter.

Layers are listed from the top down, lengths are in nm, and loss is n + ik with k ≥ 0.
"""
