"""A regular package, so that the `tests` which grcwa installs cannot hide it."""
