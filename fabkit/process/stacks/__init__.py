"""From the layers of a spec to what the solver takes."""
