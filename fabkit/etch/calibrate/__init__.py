"""Calibrating an anodisation from test wafers, each of which has one layer etched at a constant current.

`plan` proposes the wafers, and `runs` reads their table. `wafers` chooses the effective-medium approximation
and fits each layer's porosity and thickness. `process` makes the calibration curves from them.
"""
