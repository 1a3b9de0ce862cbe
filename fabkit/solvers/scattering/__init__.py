"""Reflection, transmission and resonances of a patterned film that is lit from above."""
