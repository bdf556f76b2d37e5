"""Machine code on disk, which never outlives its sources and never stops a run.

Numba's own cache looks only at a kernel's own file. It also writes its index before the code, so a
failed write leaves a new index that points at old code.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import caching

from pftoolkit.version import SOURCE_DIGEST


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
