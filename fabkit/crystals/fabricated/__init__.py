"""What the user is shown and told of a lattice as it is fabricated.

`outlines` gives the solid at any depth, which `pictures` draws and `report` presents. `features` compares
two cells, `changes` says which key of the spec erases a feature, and `check` refuses the spec or warns.
`mask_grid` finds how far rounding to the mask's grid moves a resonance.
"""
