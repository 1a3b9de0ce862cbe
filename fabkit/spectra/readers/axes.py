from fabkit.spectra.readers.plain import is_axis_heading as names_axis  # noqa  # ALIAS
