"""`python -m fabkit` is the `fabkit` command."""

from fabkit.cli.app import main

if __name__ == "__main__":
    main()
