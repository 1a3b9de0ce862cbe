from fabkit.films.omni.report import present_omnidirectional as present_omnidirectional  # ALIAS
