"""The functions that users call. Paths are read here, and arguments are checked here.

The modules at this level hold what every command shares. The folders hold the commands:

- `specs`: `load`, `check`, `solve` and `run`, sweeps, and the table of spec kinds.
- `measurements`: `Measurement`, and its conversion to the observations that a fit uses.
- `fits`: `compare` and `fit`.
- `etching`: `calibrate` and `replay`.
- `series`: `track`.
"""
