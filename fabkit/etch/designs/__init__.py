"""Complete film designs, which combine the optics of `films` with an optional etch recipe.

`stack` and `reflector` check, solve and present those two kinds of spec. `expected` gives the film that a
design should leave on the wafer, `fit` fits that film to measured spectra, and `series` repeats the fit
through a series of spectra.
"""
