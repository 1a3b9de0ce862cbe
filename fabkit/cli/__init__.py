"""The command-line interface. Commands only parse options and print; the work is done in `fabkit.api`."""
