from fabkit.solvers.pwe.observables import material_derivatives as material_derivatives  # noqa  # ALIAS
