"""Reflection, transmission, diffraction and resonances of a patterned film under a plane wave from above.

Equations
---------
The electric field is expanded in plane waves along the film and in polynomials through it. For every test
field v, it satisfies the weak form of Maxwell's equations,

    ∫ (curl v)* · curl E − ω² v* · ε E dz + Σ v* Y E = 2 v* Y E_in.

The sum runs over the film's two interfaces, and the incident wave E_in acts on the upper one. Y is the exact
admittance of the uniform media above and below, which include the remainder of a partly etched film, and ε is
factorised by Li's rules. One factorisation of these equations builds a reduced basis for a whole window of
wavelengths. Resonances are the complex ω at which the equations have a solution with no incident wave, and
their quality factor is Q = Re ω / (2 |Im ω|).

Units and signs
---------------
Inputs are in nm and radians. Inside, the period a and the speed of light are 1, so ω = 2π a/λ, and wave
vectors are in radians per period. Fields vary as exp(−iωt), loss is Im ε > 0, and z points down into the
film. Azimuths are measured from +x, and s polarisation has E normal to the plane of incidence. A "ray" is one
direction of incidence, and a "point" is one ray at one wavelength.

Reading order
-------------
1. `structure`: the film, the truncation and the incident light.
2. `pattern`: the pattern's Fourier tables, and the matrix of ε in one symmetry sector.
3. `claddings`: the admittances of the media above and below.
4. `operator`: the discretised equations, and their direct solution at one point.
5. `sidewalls`: ε at each depth of a film with sloped sidewalls, and the iterative solution that it needs.
6. `reduced`: the reduced model, which serves many points.
7. `poles`: the resonances of a reduced model.
8. `response`: dividing a request among reduced models, and the result at one truncation.
9. `convergence`: the sequence of truncations, and refining until the result converges.
"""
