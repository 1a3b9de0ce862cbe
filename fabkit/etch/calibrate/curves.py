from fabkit.etch.calibrate.runs import group_currents as settings  # noqa  # ALIAS
