"""Complex refractive indices n + ik, with k ≥ 0 for loss, at vacuum wavelengths in nm.

`indices` gives the index of any material of a spec. It draws on the n,k `tables` and their `readers`, on the
effective-medium approximations in `mixing`, and on the Drude model in `doping`. `blend` stores the indices of
many layers compactly for the transfer-matrix solver.
"""
