from fabkit.spectra.quantities import infer_y_unit as y_unit_of  # noqa  # ALIAS
