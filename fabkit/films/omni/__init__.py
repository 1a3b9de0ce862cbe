"""Omnidirectional reflection, and the filter of Cui et al. 2008, which transmits one line in such a band.

Read the modules in this order:

- `structure`: the filter's layers.
- `kernel` and `precise`: its transmittance in closed form, in double and in extended precision.
- `bands`: the ranges that are reflected at every angle, by the filter or by any stack.
- `analysis`: that line (the *window*) and other narrow lines, also with loss and thickness errors.
- `filter`: the search for the best design, and the notices about it.

The filter's frequencies are in units of its design frequency ω₀.
"""
