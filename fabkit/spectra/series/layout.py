from fabkit.spectra.series.template import SeriesReader as SeriesReader  # ALIAS
