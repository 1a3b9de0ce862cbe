from fabkit.masks.checks.pixel_rules import pixel_rules as pixel_rules  # noqa  # ALIAS
