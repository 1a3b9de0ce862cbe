"""The commands. They parse flags and print; the work is in `api`."""
