from fabkit.masks.tiling.defects import SurroundingCrystal as Surroundings  # noqa  # ALIAS
