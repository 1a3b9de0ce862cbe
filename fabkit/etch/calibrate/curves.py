from fabkit.etch.calibrate.runs import settings as settings  # noqa  # ALIAS
