from fabkit.core.tables.reading import strict_table as strict_table  # ALIAS
