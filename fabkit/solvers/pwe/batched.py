from fabkit.solvers.pwe.screening import Amplitudes as Amplitudes  # noqa  # ALIAS
from fabkit.solvers.pwe.screening import initial_fields as plane_waves  # noqa  # ALIAS
