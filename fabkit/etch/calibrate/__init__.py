"""From test wafers to a process."""
