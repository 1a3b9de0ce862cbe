from fabkit.films.omni.bands import OmnidirectionalBands as OmnidirectionalBands  # ALIAS
from fabkit.films.omni.bands import check_omnidirectional as check_omnidirectional  # ALIAS
from fabkit.films.omni.bands import omnidirectional_bands as omnidirectional_bands  # ALIAS
