import pytest
import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)

from fabkit.core.threads import single_blas_thread


@pytest.fixture(autouse=True)
def one_blas_thread():
    """As in every job. On small matrices further threads only spin, and starve the other test workers."""
    with single_blas_thread():
        yield
