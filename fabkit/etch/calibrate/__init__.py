"""Calibrating an anodisation from test wafers, each of which has one layer etched at a constant current.

`plan` proposes the wafers, and `runs` reads their table. `mixing` chooses the effective-medium approximation,
`wafers` fits each layer's porosity and thickness, and `process` makes the calibration curves from them.
"""
