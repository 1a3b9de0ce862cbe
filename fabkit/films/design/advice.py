from fabkit.films.design.scoring import missed_target_notices as shortfall  # noqa  # ALIAS
