"""Decorators that compile functions with numba.

A *kernel* is a compiled function that Python calls, and a *helper* is one that kernels call. Kernels are
serial and release the global interpreter lock (GIL), so `fabkit.core.threads.thread_map` can distribute them
over the cores. numba's own threading is avoided, because with it a forked child process dies, concurrent
calls can abort, and a sum depends on the number of threads.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-add is the only fast-math option. NaN, infinity and the order of sums are preserved.
_FLAGS: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    """Return `function` compiled on first use, and cached on disk if there is a writable cache folder."""
    try:
        return cast(Function, numba.njit(cache=True, **_FLAGS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_FLAGS)(function))


def inline_helper(function: Function) -> Function:
    """Return a compiled helper that LLVM inlines into each kernel, so that the calling loop vectorises.

    numba's cache watches only the kernel's file. After changing a helper that another module uses, delete
    that module's `__pycache__`.
    """
    return cast(Function, numba.njit(forceinline=True, **_FLAGS)(function))


def reduction_helper(function: Function) -> Function:
    """Return a compiled helper whose sums may be reassociated, so that they vectorise.

    The order of summation is fixed at compile time, so the results are still reproducible.
    """
    return cast(Function, numba.njit(nogil=True, fastmath={"reassoc"})(function))
