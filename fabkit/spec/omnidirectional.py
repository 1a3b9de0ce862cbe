from fabkit.spec.stack import Omnidirectional as Omnidirectional  # noqa  # ALIAS
