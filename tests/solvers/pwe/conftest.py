from tests.solvers.threads import one_blas_thread  # noqa: F401
