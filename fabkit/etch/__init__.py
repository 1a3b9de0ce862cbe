"""Anodisation of porous silicon: from a film's layers to the currents that etch them, and back.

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
- `tolerances` treats run-to-run errors, and `correction` fits the errors of a finished film.
- `scripts` and `report` present the results.

`logs` reads recorded currents, and `calibrate` makes a process from test wafers.
"""
