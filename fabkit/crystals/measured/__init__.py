"""Fitting a fabricated chip to its measurements, and correcting the mask for the next one.

`chip` turns the devices into a model with free parameters, and `fit` fits it. `features` locates the
spectral features for light from above and for light in the plane, and `correction` restores them.
"""
