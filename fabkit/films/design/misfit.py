from fabkit.films.design.refine import build_misfit as misfit  # noqa  # ALIAS
