from fabkit.films.omni.analysis import locate_line as locate  # noqa  # ALIAS
