from fabkit.solvers.slab.defects.discretization import Perturbations as Variants  # noqa  # ALIAS
