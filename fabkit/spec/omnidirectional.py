from fabkit.spec.stack import Omnidirectional as Omnidirectional  # ALIAS
