"""The free parameters of a spec, and a genetic algorithm that runs within a budget."""
