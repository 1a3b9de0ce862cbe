from fabkit.solvers.pwe.screening import path_frequencies as path_frequencies  # noqa  # ALIAS
