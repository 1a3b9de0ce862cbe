from fabkit.films.design.advice import other_illumination_notices as other_light  # noqa  # ALIAS
from fabkit.films.design.advice import quiet_range_peak as quiet_glare  # noqa  # ALIAS
from fabkit.films.design.advice import quiet_notices as quiet_notices  # noqa  # ALIAS
from fabkit.films.design.advice import out_of_band_notices as spill  # noqa  # ALIAS
