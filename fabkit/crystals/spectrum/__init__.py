"""The spectrum of a patterned film or a grating that is lit from above.

`film` builds the scattering solver's input, `solve` converges a spectrum, and `sample` serves fits.
"""
