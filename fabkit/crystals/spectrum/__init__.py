"""The spectrum of a patterned film or a grating that is lit from above.

`film` builds the scattering solver's input, and `solve` computes its spectrum for a run or for a fit.
"""
