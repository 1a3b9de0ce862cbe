from fabkit.films.measured_report import present_layer_optics as present_layer_optics  # ALIAS
