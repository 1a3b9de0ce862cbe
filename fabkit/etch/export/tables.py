from fabkit.etch.steps import recipe_table as recipe_table  # ALIAS
