from fabkit.etch.calibrate.wafers import MIXING_RULES as RULES  # noqa  # ALIAS
from fabkit.etch.calibrate.wafers import choose_rule as choose_rule  # ALIAS
from fabkit.etch.calibrate.wafers import possible_rules as possible_rules  # ALIAS
from fabkit.etch.calibrate.wafers import try_rules as try_rules  # ALIAS
