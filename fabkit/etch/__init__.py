"""Anodisation of porous silicon: converting between a film's layers and the etch steps that make them.

The current density sets the porosity of the silicon being etched, and the time sets the layer's thickness.
Layers form from the top down, and those already etched do not change. Current densities are in mA/cm², times
in s and depths in nm. A layer's *level* is the quantity that the process is calibrated in: its porosity, or
else its refractive index.

Read the modules in this order:

- `steps` holds a sequence of constant-current steps, and `calibration` the level and etch rate that a current
  density gives.
- `bench` adds the cell's area and the current source.
- `schedule` turns layers into steps, `replay` turns steps into a film, and `limits` checks both.
- `recipe` joins these, for a `stack` or a `reflector`.
- For a stack, `materials` converts current densities and omitted materials, `planning` chooses the
  thicknesses to etch, and `retuning` puts each resonance or stop band on its design wavelength.
- `tolerances` treats run-to-run errors, `correction` the systematic ones, and `fit` finds those from the
  spectra of a finished film.
- `scripts` and `report` present the results.

`logs` reads recorded currents, and `calibrate` makes a *process*, which is the calibration of an etching cell
together with its limits, from test wafers. `designs` checks, solves and presents whole film specs.
"""
