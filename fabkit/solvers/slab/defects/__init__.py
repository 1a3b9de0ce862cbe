"""Cavity and waveguide modes in a supercell, on the slab's operator."""
