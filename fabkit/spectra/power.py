from fabkit.spectra.quantities import DB_LOSS as LOSS  # noqa  # ALIAS
from fabkit.spectra.quantities import POWER_UNITS as POWER_UNITS  # ALIAS
