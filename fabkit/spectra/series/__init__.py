"""Series of spectra, such as a sensor's record or a wafer map.

`template` reads many similar files quickly. `frames` splits a file into its spectra, with their names,
positions and times, which `times` parses. `shift` follows fringes and `line` follows a peak or a dip. Both
give a `Reading` for each spectrum, which `report` presents. `phase_noise` gives the shift's standard error,
and `artifacts` recognises gaps, clipping and glitches.
"""
