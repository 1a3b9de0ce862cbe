"""The permittivity of a structure, in the forms that the band, defect and scattering solvers need.

Every form starts from the exact Fourier coefficients of the fabricated pattern. Lengths are in periods a.

1. `slices`: the pattern at each depth of a film with sloped sidewalls.
2. `smoothing`: the anisotropically smoothed η = 1/ε of one such slice, on a real-space grid.
3. `layered`: the tensor of a sloped sidewall, and its product with a field in a film of several layers.
4. `plane_waves`: those products for fields that are expanded in plane waves.
5. `tables`: the Fourier tables of each material and of the sidewalls' normals, for the scattering solver.
"""
