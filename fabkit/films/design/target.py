from fabkit.films.design.problem import Illumination as Illumination  # noqa  # ALIAS
from fabkit.films.design.problem import TargetCurve as TargetCurve  # ALIAS
from fabkit.films.design.problem import target_curve as target_curve  # ALIAS
from fabkit.fitting.model import POWER_NAMES as POWER_NAMES  # ALIAS
from fabkit.films.design.problem import shaped_target as shaped  # noqa  # ALIAS
