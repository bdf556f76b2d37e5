"""The ways in which this package compiles a function.

Kernels are plain Numba functions. They are serial and release the GIL, and `tasks.py` runs them
side by side. This file and `formulas.py` hold all that rests on Numba's internals.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numba
from numba.core import caching
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import register_jitable

from pftoolkit.support.numerics.formulas import FormulaError
from pftoolkit.version import SOURCE_DIGEST

Function = TypeVar("Function", bound=Callable[..., Any])

# NumPy's error model drops the zero-division branch that would stop a loop from vectorising.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
# Without Numba's runtime a function cannot allocate. It then skips the atomic reference counts on
# arrays that threads share, and compiles sooner, as it does without wrappers that nothing calls.
_LEAN: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True}
_REORDERED = {"contract", "reassoc", "nsz"}
_INLINED: dict[str, Any] = {**OPTIONS, **_LEAN, "forceinline": True, "no_cpython_wrapper": True}


@contextmanager
def _compiler_enabled() -> Iterator[None]:
    """Python cannot run vector lanes, so NUMBA_DISABLE_JIT is only for other code."""
    with global_compiler_lock:
        setting = numba.config.DISABLE_JIT  # type: ignore[attr-defined]
        numba.config.DISABLE_JIT = 0  # type: ignore[attr-defined]
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = setting  # type: ignore[attr-defined]


@contextmanager
def _garbage_left_for_later() -> Iterator[None]:
    """The compiler makes so many objects that collecting them as it goes slows it by a tenth."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()


def _compiled(function: Function, **options: Any) -> Any:
    """`numba.njit`, which compiles within the two settings above."""
    with _compiler_enabled():
        compiled = numba.njit(**options)(function)
    numbas_compile = compiled.compile

    def compile_for(signature: Any) -> Any:
        try:
            with _compiler_enabled(), _garbage_left_for_later():
                return numbas_compile(signature)
        except FormulaError as error:
            # The compiler's own hundred lines would bury the formula's.
            raise error.with_traceback(error.own_lines) from None

    compiled.compile = compile_for
    return compiled


def kernel(function: Function, **options: Any) -> Function:
    """Compile on first use, and keep the machine code on disk."""
    compiled = _compiled(function, **{"fastmath": {"contract"}, **OPTIONS, **options})
    with suppress(RuntimeError, OSError):  # Numba has found no folder that it can write to
        compiled._cache = PackageCache(function)
    return compiled


def lean_kernel(function: Function) -> Function:
    """A `kernel` that does not allocate."""
    return kernel(function, **_LEAN)


def summing_kernel(function: Function) -> Function:
    """A `lean_kernel` whose sums may be reordered, so that they can go into vector lanes."""
    return kernel(function, **_LEAN, fastmath=_REORDERED)


def step_kernel(function: Function) -> Function:
    """A `lean_kernel` that is a step of another. It is compiled only as a part of that one.

    Numba would otherwise optimise it once alone, and again in each kernel above it.
    """
    return kernel(function, **_LEAN, inline="always")


def inlined(function: Function) -> Function:
    """Compile a function into the kernels that call it. It may not allocate, and Python
    cannot call it."""
    return _compiled(function, fastmath={"contract"}, **_INLINED)


def reduction(function: Function) -> Function:
    """Like `inlined`, but sums may be reordered into vector lanes."""
    return _compiled(function, fastmath=_REORDERED, **_INLINED)


def shared(function: Function) -> Function:
    """Leave a function plain Python for arrays, and let kernels call it on scalars."""
    return register_jitable(forceinline=True, error_model="numpy", fastmath=False)(function)


# Machine code on disk, which never outlives its sources and never stops a run.
#
# Numba's own cache looks only at a kernel's own file. It also writes its index before the code, so
# a failed write leaves a new index that points at old code.


class _StampedFiles(caching.IndexDataCacheFile):
    """Each file of code says itself what it was compiled from, and for which arguments."""

    def save(self, key: Any, data: Any) -> None:
        stamped = {"stamp": self._stamp(key), "code": data}
        try:
            self._load_index()
        except Exception:  # unpickling a damaged index can raise anything
            self.flush()
        super().save(key, stamped)

    def load(self, key: Any) -> Any:
        """The code, or None if it must be compiled."""
        with suppress(Exception):  # whatever is wrong with the files, compiling gives the answer
            stamped = super().load(key)
            if stamped["stamp"] == self._stamp(key):
                return stamped["code"]
        return None

    def _stamp(self, key: Any) -> tuple[Any, ...]:
        return self._source_stamp, numba.__version__, key


class PackageCache(caching.FunctionCache):
    """Goes stale when any of the package's sources changes."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _StampedFiles(self.cache_path, self._impl.filename_base, SOURCE_DIGEST)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # a full or read-only disk: the next process compiles again
            super().save_overload(signature, compiled)


# How many numbers a kernel can keep in this processor's vector registers.
#
# With AVX-512 the registers hold 512 float32 values, and with AVX2 or on Arm they hold 128. A loop
# that carries more than fit has to move them to memory and back in every turn. The sizes chosen
# here change how much a loop does at once, and never the order of a sum. Nothing that is stored or
# sent to a worker may depend on them.


def _has_wide_registers() -> bool:
    """Numba's target decides, so that machine code in its cache always has the sizes it expects."""
    _, _, features = cpu_target.target_context.codegen().magic_tuple()
    return "+avx512f" in features.split(",")


HAS_WIDE_REGISTERS = _has_wide_registers()


def to_fit_registers(*, wide: int, narrow: int) -> int:
    """The size that was measured to be best with AVX-512, or else the one for AVX2."""
    return wide if HAS_WIDE_REGISTERS else narrow


# The float32 values in one register. A formula with many live values takes only so many lanes.
REGISTER_LANES = to_fit_registers(wide=16, narrow=8)
