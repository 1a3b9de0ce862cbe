from fabkit.fitting.features import SweepComparison as SweepComparison  # noqa  # ALIAS
