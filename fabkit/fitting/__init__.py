"""Comparison of measured and simulated spectra, least-squares fitting, and uncertainty, for any structure.

Read the modules in this order:

- `model`: the interface that a structure must offer.
- `instrument`: the averages over a spectrometer's line shape and its cone of angles.
- `baseline`: the smooth gain and offset of a spectrum that has no reference.
- `comparison`: the differences between a measured and a simulated spectrum.
- `objective`, `minima` and `fit`: the residuals, their global minimisation, and the whole fit.
- `uncertainty` and `diagnosis`: standard errors, and warnings about a fit.
- `nuisance`: fitting further parameters, such as a gain, where the data require them.
- `features`: a separate fit, to the wavelengths of band edges and resonances alone.

Wavelengths are in nm, angles are in degrees, and R and T are fractions.
"""
