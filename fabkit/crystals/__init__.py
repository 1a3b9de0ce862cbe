"""Photonic crystals: from a lattice spec to its bands, defect modes, spectra and corrected masks.

Lengths without a unit are in periods a, and frequencies are normalised as a/λ. `lattice` runs a spec, and
`report` presents the solution. Both build on `bands` and `defects`. `spectrum` computes the reflectance and
transmittance of a patterned film under plane-wave illumination, `measured` fits fabricated devices, and
`pixels` searches for the unit cell with the widest band gap.
"""
