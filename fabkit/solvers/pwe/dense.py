from fabkit.solvers.pwe.fixed import build_expansion as expansion_of  # noqa  # ALIAS
from fabkit.solvers.pwe.fixed import dense_solve as full_solve  # noqa  # ALIAS
