"""Measured spectra: reading them, preparing them for a fit, and finding their features.

`readers` turns a file into `Curve`s, with the units that `quantities` infers. `scan` selects one
curve and its range, `correction` applies dark and reference scans, and `prepare` returns R, T or a level in
dB.

`features` finds the band edges and resonances of a chip's sweep, using `extrema`, `lineshape` and `edges`
in that order. `fringes` measures a film's optical thickness, and `series` follows fringes or a line through
many spectra. `noise` and `peaks` serve all of these.
"""
