"""The reflectance and transmittance of a patterned film or a grating under plane-wave illumination.

`film` builds the scattering solver's input, and `solve` computes its spectrum for a run or for a fit.
`report` presents a run, and `overlay` draws the simulated curves of a comparison or a fit.
"""
