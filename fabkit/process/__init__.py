"""How a structure is made: calibrations, etch timing, tolerances and mask geometry."""
