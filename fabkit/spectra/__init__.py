"""Measured spectra: reading and preparing them."""
