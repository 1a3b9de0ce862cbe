from fabkit.films.report import present_resonances as present_resonances  # noqa  # ALIAS
from fabkit.films.report import present_field as present_field  # ALIAS
from fabkit.films.measured_report import present_resonance_pairs as present_resonance_pairs  # ALIAS
