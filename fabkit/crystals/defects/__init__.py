"""Cavities and waveguides in a lattice: their modes, the period that tunes them, and their report.

`structure` builds the solver's input from a spec, and `solve` finds the modes in the host crystal's band gap.
`tuning` relates their wavelengths to the period. `slow_light` finds where a waveguide's group index is nearly
constant, and `waveguide_model` gives the gradients that widen that range.
"""
