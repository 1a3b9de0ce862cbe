from fabkit.masks.report.pictures import draw_faults as draw_faults  # noqa  # ALIAS
