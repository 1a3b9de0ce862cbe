"""How numba kernels are declared.

Kernels are serial and release the GIL, and `thread_map` spreads them over the cores. With numba's own
threads a forked child dies, concurrent calls can abort, and a sum depends on the number of threads.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-add is the only liberty taken: NaN, infinity and the order of sums keep their meaning.
_FLAGS: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the result on disk if there is a place to write it."""
    try:
        return cast(Function, numba.njit(cache=True, **_FLAGS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_FLAGS)(function))


def inlined(function: Function) -> Function:
    """A helper that LLVM pastes into each kernel, so that the loop around it still vectorises.

    numba's cache watches only the kernel's file: after changing a helper that another module uses,
    delete that module's `__pycache__`.
    """
    return cast(Function, numba.njit(forceinline=True, **_FLAGS)(function))


def reordered(function: Function) -> Function:
    """A helper whose sums may be regrouped to vectorise. The grouping is fixed when it is compiled."""
    return cast(Function, numba.njit(nogil=True, fastmath={"reassoc"})(function))
