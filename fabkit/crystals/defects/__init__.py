"""A lattice's cavities and waveguides: their modes, the period that tunes them, and their report."""
