"""Band structures of 2D photonic crystals, by plane-wave expansion (PWE).

Equations
---------
The crystal is uniform along z, and light travels in its plane. The z component of the field is a Bloch
wave u(r) exp(2πi k·r), and u is expanded in plane waves exp(2πi G·r). With q = k + G and η = 1/ε,

    TE (u is Hz):   q · η q u = (a/λ)² u
    TM (u is Ez):      |q|² u = (a/λ)² ε u

where η and ε act as convolutions over G. Both are written A(k) u = (a/λ)² B u. As in finite elements, A is
called the stiffness operator and B the mass operator.

Units and conventions
---------------------
- Lengths are in periods a, wavevectors in units of 2π/a, frequencies are a/λ, and velocities are in c.
- k-points are Cartesian, unless they are called reduced (given in the reciprocal lattice's basis). A folded
  k-point is one that symmetry has mapped into the irreducible Brillouin zone.
- Bands are numbered from 1. Errors, tolerances and `accuracy` are relative errors of a frequency.
- A block of fields is an array (fields, plane waves) of amplitudes. It is real if the crystal has an
  inversion centre, which is then the origin.

Reading order
-------------
1. `crystal`: the entry point, `solve_crystal`.
2. `basis` and `operators`: the plane waves, and A and B. `permittivity.smoothing` factorizes 1/ε.
3. `eigen` and `convergence`: the modes at a few k-points, in a basis that grows until they converge.
4. `reduced` and `mirrors`: a reduced basis of those modes, which gives the bands and parities at any k.
5. `extrema`, `gaps` and `diagram`: band edges, gaps and band diagrams. The slab solver uses these too.
6. `observables`: mode fields, the density of states, and derivatives with respect to ε.
7. `fixed`: dense solves in a basis of a given size, with the factorization rules of the publications.
8. `screening`: fast approximate bands of pixel cells, for the pixel search.
"""
