"""Bands of 2D crystals by plane-wave expansion. Lengths are in periods a; frequencies are a/λ."""
