"""Finite devices: the S-parameters of a nanobeam or a Bragg grating between two strip waveguides."""
