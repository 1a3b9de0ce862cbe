from fabkit.etch.tolerances import sensitivity_of as sensitivity_of  # noqa  # ALIAS
