"""Finite devices: the S-parameters of a nanobeam or a Bragg grating between two strip waveguides.

`solve` is the entry point. `method` chooses between `coupled_mode`, whose coefficients come from `bragg` and
`local_bands`, and `full_wave`, which extends long devices with `bloch_mirror`. Either returns a `two_port`,
from which `resonances`, `rejection` and `group_delay` extract the figures that `report` presents. `leads`
checks the ports, `tuning` chooses the period of a device with defects, and `mirrors` advises on the number of
periods around a cavity.
"""
