from fabkit.masks.pattern.lithography import Lithography as Lithography  # noqa  # ALIAS
from fabkit.masks.pattern.lithography import solid_per_bias as solid_per_bias  # noqa  # ALIAS
