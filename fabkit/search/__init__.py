"""Free parameters, the genetic algorithm and its budget."""
