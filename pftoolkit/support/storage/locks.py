"""One process at a time on a store.

The lock is the operating system's, on a file beside the store. It ends with its process, however
that ends, and a forked child does not inherit it.
"""

import errno
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pftoolkit.support import checks

# The system's lock does not tell threads apart. This holds the thread of each process and file.
_HOLDERS: dict[tuple[int, Path], int] = {}


@contextmanager
def sole_use(folder: Path) -> Iterator[None]:
    """Keep others from `folder`, which need not exist yet. It is an error if another has it."""
    folder = folder.resolve()
    path = folder.with_name(f".{folder.name}.lock")
    key = os.getpid(), path
    if _HOLDERS.setdefault(key, threading.get_ident()) != threading.get_ident():
        raise _in_use(folder, "thread")
    descriptor = None
    try:
        descriptor = _locked(path, folder)
        yield
    finally:
        if descriptor is not None:
            with suppress(OSError):
                path.unlink()
            os.close(descriptor)
        del _HOLDERS[key]


def _locked(path: Path, folder: Path) -> int | None:
    """The open file that holds the lock, or None if there can be no lock here."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    try:
        while (descriptor := _try_lock(path, folder)) is None:
            pass
    except (ImportError, OSError) as error:
        checks.warn(f"store {folder} cannot be locked ({error}); run only one process on it")
        return None
    return descriptor


def _try_lock(path: Path, folder: Path) -> int | None:
    """None if the last holder removed the file meanwhile, so that locking it keeps nobody out."""
    import fcntl  # Windows has none

    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if os.path.samestat(os.fstat(descriptor), path.stat()):
            return descriptor
    except OSError as error:
        if error.errno != errno.ENOENT:
            os.close(descriptor)
            is_held = error.errno in (errno.EACCES, errno.EAGAIN)
            raise _in_use(folder, "process") if is_held else error from None
    os.close(descriptor)
    return None


def _in_use(folder: Path, user: str) -> ValueError:
    return ValueError(
        f"store {folder} is in use by another {user}; wait for that to end, or choose another path"
    )
