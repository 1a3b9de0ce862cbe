from fabkit.films.design.scoring import other_illumination_notices as other_light  # noqa  # ALIAS
from fabkit.films.design.scoring import quiet_range_peak as quiet_glare  # noqa  # ALIAS
from fabkit.films.design.scoring import quiet_notices as quiet_notices  # ALIAS
from fabkit.films.design.scoring import out_of_band_notices as spill  # noqa  # ALIAS
