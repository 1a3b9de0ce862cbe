from fabkit.solvers.pwe.fixed import expansion_of as expansion_of  # noqa  # ALIAS
from fabkit.solvers.pwe.fixed import full_solve as full_solve  # noqa  # ALIAS
