"""Numerical building blocks that several solvers share. Nothing here depends on a particular solver.

- `linalg`: linear algebra on blocks of fields, in single or double precision.
- `convolution`: the product of a plane-wave expansion with a periodic function, by matrix or by FFT.
- `extrapolation`: the discretization error, by Richardson extrapolation from a sequence of bases.
- `reduced_basis`: the greedy construction of a reduced basis that covers the Brillouin zone.
"""
