"""Guided modes of photonic-crystal slabs, gratings and nanobeams: patterned films of finite thickness, in 3D.

Equations
---------
The field is expanded in plane waves along the film and in Legendre polynomials through each of its
layers, whose sidewalls may slope. The claddings are treated exactly, so there is no supercell in z. For each
plane wave q = k + G, let q̂ be the unit vector along it and ŝ = ẑ × q̂. The unknowns x are two polynomials in
z: s, the ŝ component of D, of degree P, and h, defined by H·ŝ = −iω h, of degree P + 1. With η = 1/ε,

    D = C x = s ŝ − h′ q̂ + i q h ẑ
    C† η C x + Σ (χ/ε) h(interface) = ω² (S⁻¹ s, h)
    S = ∫ (u′v′ + q² u v) dz + Σ χ u v

where a prime is d/dz, u and v are any two of the polynomials of s, χ = √(q² − ε ω²) is the decay constant in
a cladding, and the sums run over the film's two interfaces. The second line is abbreviated T(k, ω) x = 0. It
is nonlinear in ω, through χ.

Units and conventions
---------------------
- Lengths are in periods a, wavevectors in units of 2π/a, and ω is a/λ. Inside the equations z is therefore in
  units of a/2π, measured from the film's midplane.
- K-points are Cartesian. A folded k-point is one that symmetry has mapped into the irreducible zone.
- With a mirror plane in z the modes fall into two sectors, TE-like (Hz even in z) and TM-like (Hz odd), which
  are solved separately. Without one the sector is None, and each mode is labelled afterwards.
- A mode is guided if it lies below the light line. Elsewhere its band is NaN. Bands are numbered from 1.
- Errors, tolerances and `accuracy` are relative errors of a frequency.
- A block of fields is an array (fields, polynomials, plane waves), with those of s before those of h.

Reading order
-------------
1. `solve`: the entry points, `solve_slab` and `solve_slab_gap`.
2. `film` and `depth`: the layers, and the piecewise polynomials in z. `layout` and `plane`: the periodicity
   and light line, and the plane waves.
3. `operator`: T(k, ω) and its preconditioner.
4. `eigen` and `convergence`: the modes at a few k-points, in a basis that grows until they converge.
   `convergence` also holds the limits on that basis, and `check_slab`, which validates the input.
5. `reduced` and `bands`: a reduced basis of those modes, and the labelled bands that it gives at any k.
6. `survey`: band edges and gaps, given the light line. It extends the 2D search in `pwe.extrema`.
7. `derivatives` and `fields`: group velocities, sensitivities and mode profiles. `edge_shifts`: the
   first-order shifts of band edges, for design by gradients.

The subpackage `defects` solves cavities and waveguides with the same equations.
"""
