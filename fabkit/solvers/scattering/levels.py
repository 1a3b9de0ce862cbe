from fabkit.solvers.scattering.convergence import COARSE_LEVEL as COARSE  # noqa  # ALIAS
from fabkit.solvers.scattering.convergence import FINE_LEVEL as FINE  # noqa  # ALIAS
from fabkit.solvers.scattering.convergence import MAX_WORK_S as MAX_WORK_S  # noqa  # ALIAS
from fabkit.solvers.scattering.convergence import _MAX_LEVEL as _TOP  # noqa  # ALIAS
from fabkit.solvers.scattering.convergence import _COARSE_WAVES as _WAVES  # noqa  # ALIAS
from fabkit.solvers.scattering.convergence import affordable_levels as affordable_levels  # noqa  # ALIAS
from fabkit.solvers.scattering.convergence import solve_time_s as work_of  # noqa  # ALIAS
from fabkit.solvers.scattering.convergence import truncation_at as truncation_at  # noqa  # ALIAS
