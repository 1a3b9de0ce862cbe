from fabkit.fitting.features import SweepComparison as SweepComparison  # ALIAS
