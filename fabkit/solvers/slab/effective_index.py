from fabkit.solvers.slab.film import effective_index as effective_index  # noqa  # ALIAS
