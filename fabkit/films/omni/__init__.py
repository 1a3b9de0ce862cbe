"""Omnidirectional reflection, and the filter of Cui et al. 2008, which has one narrow window in such a band.

Read the modules in this order:

- `structure`: the filter's layers.
- `kernel` and `precise`: its transmittance in closed form, in double and in extended precision.
- `bands`: the ranges that are reflected at every angle.
- `lines` and `window`: the transmission window and other narrow lines, also with loss and thickness errors.
- `search` and `filter`: the search for the best design, and its analysis.

`omnidirectional` finds the same bands for any stack. The filter's frequencies are in units of its design
frequency ω₀.
"""
