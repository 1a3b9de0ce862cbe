from fabkit.crystals.result import LatticeSpectrumKeys as LatticeSpectrumKeys  # ALIAS
