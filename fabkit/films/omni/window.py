from fabkit.films.omni.analysis import GRID_STEP as SPACING  # noqa  # ALIAS
