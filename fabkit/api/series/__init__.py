"""`track`, which follows a feature through a series of spectra."""
