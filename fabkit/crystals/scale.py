from fabkit.crystals.bands.period import check_scale as check_scale  # ALIAS
