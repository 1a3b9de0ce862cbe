"""What `[optimize]` needs to know of a lattice.

`free_numbers` writes out the parameters, `figures` solves only what some numbers of the summary need,
`models` chooses how their gradients are computed, and `clearances` measures the veins and holes that must
stay open.
"""
