"""Measured spectra: reading, comparing and fitting."""
