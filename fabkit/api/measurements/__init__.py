"""Measured spectra as the user gives them, and the conditions under which they were taken."""
