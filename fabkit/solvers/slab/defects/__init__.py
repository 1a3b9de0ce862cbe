"""Cavity and waveguide modes of a defect in a photonic crystal slab or a nanobeam, by the supercell method.

Equations
---------
The fields are expanded in plane waves along the film and in polynomials through it, and the claddings are
treated exactly. As in `fabkit.solvers.slab`, the unknowns x of a plane wave with wave vector q are two
polynomials in z: s, the component of D along ŝ = ẑ × q̂, and h, which is proportional to H·ŝ. Then

    D = C x = s ŝ − h′ q̂ + i q h ẑ,        T(ω) x = C† η C x + L(ω) x = 0,

where η is the smoothed tensor 1/ε. The first term couples the plane waves, and is applied on a grid. The
local term L holds all the dependence on ω, and acts on each plane wave separately. It contains the decay
constant χ = √(q² − ε ω²) of each cladding, which is −i √(ε ω² − q²) inside the light cone. A cavity mode
therefore radiates, its frequency is complex, and its quality factor is Q = Re ω / (2 |Im ω|). A 2D crystal
is the same problem with one constant polynomial and no claddings.

Units and signs
---------------
Lengths are in lattice periods a, measured from the centre of the defect. Wavenumbers are in units of 2π/a,
and frequencies are a/λ. Fields vary as exp(−iωt), so a decaying mode has Im ω < 0. A "loss" is 1/Q. A
waveguide or a nanobeam runs along x. Arrays of fields have the shape (fields, polynomials, plane waves), and
are in single precision.

Reading order
-------------
1. `supercell`: the structure, and its smoothed 1/ε on a grid.
2. `axes`: the basis functions along x and y, with mirror symmetry and the perfectly matched layer (PML).
3. `operator`: T(ω) in that basis.
4. `coarse`: a small dense model, which gives initial guesses and a preconditioner.
5. `iteration`: the eigensolver that converges those guesses in the full basis.
6. `observables`: energy density, confinement, mode volume, first-order shifts and field profiles.
7. `discretization`: one choice of supercell, grid and degree, finding the bound modes of one symmetry in it,
   and following a mode from one discretisation to another.
8. `cavity` and `waveguide`: the entry points, which refine the discretisation until it is accurate enough.
   `band_tracking` follows one band of a waveguide along k.
"""
