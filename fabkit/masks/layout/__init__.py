"""The layout of a whole mask: its devices, layers, dose matrix, labels, marks and write fields."""
