"""Synthesis of a graded index profile (a rugate reflector) for a target reflectance or transmittance.

Read the modules in this order:

- `problem`: the target spectra, and the limits on the film.
- `sinusoids`: a first profile, as a sum of sinusoids.
- `refine`: the weighted squared error with its adjoint gradient, and its minimisation.
- `reflector`: the checks on a problem, and the choice of method.
- `scoring` and `report`: how well the result meets the targets, and why not.
- `coating` and `coating_search`: the error of a given stack from its targets, and its global minimisation.

A reflector's unknowns are the layers' indices at the reference wavelength, and their thicknesses follow.
Etch recipes are made from these profiles, and any change in the order of the arithmetic changes them.
"""
