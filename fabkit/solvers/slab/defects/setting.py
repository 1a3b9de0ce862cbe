from fabkit.solvers.slab.defects.discretization import FALLBACK_RESOLUTION as LEAST_SECOND  # noqa  # ALIAS
from fabkit.solvers.slab.defects.discretization import Window as Window  # noqa  # ALIAS
from fabkit.solvers.slab.defects.discretization import initial_discretizations as first_settings  # noqa  # ALIAS
