"""The S-matrix of a finite nanobeam between two straight leads, from a driven solve in 3D.

Equations
---------
The operator T(ω) = C† η C + L(ω) is that of `fabkit.solvers.slab.defects`: plane waves along the film,
polynomials through it, and exact claddings. The tensor η = 1/ε is that of an infinite straight lead, plus a
difference Δη that vanishes outside the device. If D₀ is the displacement field of the lead's fundamental mode
as a standing wave, cos 2πβx or sin 2πβx, the scattered field x solves

    T(ω) x = −b,        b = C† Δη D₀.

There is no supercell and no absorber. The Fourier integrals over the wavenumbers along x and y are taken on
contours in the complex plane, which pass below the poles of the guided modes and the branch points of the
claddings. That imposes the radiation condition exactly, and the grid need only cover the device. By
reciprocity, the standing waves scatter into each other with the amplitudes

    c = −2πi (D₀ᵀ Δη D₀ − bᵀ T⁻¹ b),

for a mode φ that is normalised to φᵀ (∂T/∂β) φ = 1. T is complex symmetric, so the error of c is of second
order in that of x, and the solutions at a few frequencies span the whole spectrum.

Units and signs
---------------
Lengths are in periods a, from the middle of the device. Wavenumbers are in units of 2π/a, and frequencies are
a/λ. Fields vary as exp(−iωt). Arrays of fields have the shape (fields, polynomials, plane waves).

Reading order
-------------
1. `contour`: the wavenumbers and basis functions along one axis.
2. `structure`: the fabricated device, and its smoothed η on a grid.
3. `operator`: T(ω) in that basis.
4. `lead`: the guided modes of the lead.
5. `reduced`: the driven solves, and the reduced model that they span.
6. `solve`: the entry point, which returns the S-matrix as a function of frequency.
7. `bloch`: the extension of a short device to long mirrors, by their Bloch mode.
"""
