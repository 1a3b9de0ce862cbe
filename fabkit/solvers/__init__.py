"""Maxwell solvers. Arrays in, arrays out; no specs, files or plots."""
