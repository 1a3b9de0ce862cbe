from fabkit.fitting.instrument import cone_rays as cone_rays  # ALIAS
from fabkit.fitting.instrument import polarized_rays as polarised  # noqa  # ALIAS
