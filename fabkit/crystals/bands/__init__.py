"""The band structure of a defect-free lattice: its bands, gaps, period and fields.

Read `solve` first. `dispersion` corrects its frequencies for material dispersion, and `period` finds the
period that centres a gap on a wavelength. The other modules derive fields, notices and plots from a solution.
"""
