"""A made chip: its devices as a model to fit, and the mask that corrects it."""
