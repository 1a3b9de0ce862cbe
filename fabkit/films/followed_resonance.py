from fabkit.films.resonances import resonance_tracker as follow  # noqa  # ALIAS
