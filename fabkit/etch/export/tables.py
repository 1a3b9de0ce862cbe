from fabkit.etch.steps import recipe_table as recipe_table  # noqa  # ALIAS
