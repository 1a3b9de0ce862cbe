from fabkit.solvers.slab.convergence import check_slab as check_slab  # noqa  # ALIAS
