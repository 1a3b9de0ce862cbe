"""Cells, their Fourier transforms, their symmetry and their zone. Lengths are in periods a."""
