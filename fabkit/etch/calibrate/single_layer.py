from fabkit.etch.calibrate.wafers import SingleLayer as SingleLayer  # ALIAS
