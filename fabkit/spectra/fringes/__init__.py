"""The Fabry–Pérot fringes of a thin film, from a spectrum in any unit and under any smooth lamp.

`grid` resamples the spectrum in wavenumber and divides out the lamp. `fit` states the model and fits it,
`search` decides which terms it needs, and `order` follows the interference order from spectrum to spectrum.
"""
