from fabkit.spectra.prepare import MeasuredLevel as MeasuredLevel  # ALIAS
from fabkit.spectra.prepare import prepare_level as prepare_level  # ALIAS
