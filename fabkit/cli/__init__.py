"""The commands. They parse arguments and print; the work is in jobs."""
