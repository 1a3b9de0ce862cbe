from fabkit.spec.process import Run as Run  # ALIAS
