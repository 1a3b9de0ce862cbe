from fabkit.spec.process import Run as Run  # noqa  # ALIAS
