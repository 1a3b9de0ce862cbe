from fabkit.solvers.pwe.screening import published_path_frequencies as path_frequencies  # noqa  # ALIAS
