from fabkit.films.resonances import follow as follow  # noqa  # ALIAS
