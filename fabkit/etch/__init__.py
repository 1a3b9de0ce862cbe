"""Between a porous film and the currents that etch it."""
