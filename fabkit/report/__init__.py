"""Results, their HTML report and their output folder. Nothing here depends on the kind of structure."""
