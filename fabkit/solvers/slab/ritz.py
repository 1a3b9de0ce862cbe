from fabkit.solvers.numerics.linalg import combine_fields as combined  # noqa  # ALIAS
from fabkit.solvers.numerics.linalg import flatten_fields as flattened  # noqa  # ALIAS
