from fabkit.etch.report import present_tolerances as present_tolerances  # ALIAS
