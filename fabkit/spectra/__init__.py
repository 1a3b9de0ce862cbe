"""Measured spectra: reading them, preparing them for a fit, and finding their features.

`readers` turns a file into `Curve`s, with the units that `quantities` infers. `scan` selects one curve and
its range, `correction` applies dark and reference scans, and `prepare` returns the reflectance, the
transmittance or a power in dB.

`features` finds the band edges and resonances in the transmission spectrum of a chip, using `extrema`,
`lineshape` and `edges` in that order. `fringes` measures a film's optical thickness, and `series` tracks
fringes or a spectral line through many spectra. `noise` and `peaks` serve all of these.
"""
