"""The spectrum of a patterned film or a grating that is lit from above."""
