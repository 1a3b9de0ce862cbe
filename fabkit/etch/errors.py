from fabkit.etch.tolerances import error_sensitivity as sensitivity_of  # noqa  # ALIAS
