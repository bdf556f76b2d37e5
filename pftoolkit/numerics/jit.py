"""The one way this package compiles a function.

Kernels are serial and release the GIL; `execution.tasks` runs them side by side.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

from pftoolkit.numerics.cache import PackageCache

Function = TypeVar("Function", bound=Callable[..., Any])

# NumPy's error model drops the zero-division branch that would stop a loop from vectorising.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
# Without Numba's runtime a function cannot allocate. It then skips the atomic reference counts on
# arrays that threads share, and compiles sooner, as it does without wrappers that nothing calls.
_LEAN: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True}
_INLINED: dict[str, Any] = {**OPTIONS, **_LEAN, "forceinline": True, "no_cpython_wrapper": True}


def kernel(function: Function, **options: Any) -> Function:
    """Compile on first use, and keep the machine code on disk."""
    compiled = numba.njit(**{"fastmath": {"contract"}, **OPTIONS, **options})(function)
    with suppress(RuntimeError, OSError):  # Numba has found no folder that it can write to
        compiled._cache = PackageCache(function)
    return compiled


def lean_kernel(function: Function) -> Function:
    """A `kernel` that does not allocate."""
    return kernel(function, **_LEAN)


def exact_kernel(function: Function) -> Function:
    """A `lean_kernel` that rounds every step as NumPy does."""
    return kernel(function, **_LEAN, fastmath=False)


def inlined(function: Function) -> Function:
    """Compile a function into the kernels that call it. It may not allocate, and Python
    cannot call it."""
    return numba.njit(fastmath={"contract"}, **_INLINED)(function)


def reduction(function: Function) -> Function:
    """Like `inlined`, but sums may be reordered into vector lanes."""
    flags = {"contract", "reassoc", "nsz"}
    return numba.njit(fastmath=flags, **_INLINED)(function)


def shared(function: Function) -> Function:
    """Leave a formula plain Python for arrays, and let kernels call it on scalars."""
    return register_jitable(forceinline=True, error_model="numpy", fastmath=False)(function)
