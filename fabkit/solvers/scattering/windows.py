from fabkit.solvers.scattering.structure import Directions as Directions  # noqa  # ALIAS
