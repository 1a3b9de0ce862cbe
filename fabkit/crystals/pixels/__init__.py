"""The search for the unit cell of square or rhombic pixels that has the widest photonic band gap.

`pixel_search` runs a spec, and `problem` defines what is sought. The default method is `refined`, which uses
gradient ascent and simulated annealing (`local_search`) with a fast, approximate screening solver
(`scoring`), and checks its best cells with the converged solver (`verify`). `symmetry`, `rules` and `mending`
keep the cells symmetric and fabricable. `published` reproduces the published genetic algorithm.
"""
