"""Series of spectra, such as a sensor's record or a wafer map.

`template` reads many similar files quickly. `frames` splits a file into its spectra, with the names, times
and positions from `labels` and `times`. `shift` follows fringes and `line` follows a peak or a dip. Both give
a `Reading` for each spectrum, which `report` presents.
"""
