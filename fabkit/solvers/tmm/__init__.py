"""Reflection and transmission of planar multilayers, by the transfer-matrix (characteristic-matrix) method.

Equations
---------
Take the tangential fields (E, H) for s polarisation, and (H, E) in their place for p. A layer of thickness d
and permittivity ε = n² carries them from its lower interface to its upper one by

    E ← E cos δ − i H sin δ / Y,        H ← H cos δ − i E Y sin δ.

Here q = √(ε − n₀² sin²θ) is the normal index n cos θ in the layer, δ = 2π q d / λ is its phase thickness, and
its admittance Y is q for s and q/ε for p. The fields start as (1, Y) in the substrate. At the top, under an
ambient of admittance Y₀, r = (Y₀E − H) / (Y₀E + H) and t = 2Y₀ / (Y₀E + H). The fields are rescaled on the
way, so that opaque layers and deep stop bands cannot overflow.

Units and signs
---------------
Thicknesses and vacuum wavelengths are in nm, and angles are in degrees in the ambient. Layers are listed from
the ambient down. Fields vary as exp(−iωt), so loss is n + ik with k ≥ 0. R and T are fractions of the
incident power. The reported r and t are ratios of electric fields, with r_p = −r_s at normal incidence.

Reading order
-------------
1. `structure`: stacks, and their response.
2. `fields` and `kernels`: propagating the fields layer by layer, and across rough interfaces.
3. `response`: the entry point for R, T, r and t, which also handles incoherent layers.
4. `gradient`: the adjoint gradient of a cost in R or T.
5. `peaks`, `standing_wave` and `spread`: resonances, the field against depth, and non-uniform thickness.
6. `interpolated`, `blocks`, `chebyshev`, `skeleton` and `block_kernels`: a faster method for films of many
   layers, which solves blocks of layers at a few wavelengths and interpolates. It changes only the speed and
   the last digits.

`kernels` and `block_kernels` load numba, so the other modules import them only inside functions.
"""
