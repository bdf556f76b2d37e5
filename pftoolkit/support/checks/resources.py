"""Refusing a job that the machine, or the batch system's share of it, cannot hold."""

import math
import os
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_PROC = Path("/proc/self")
_CGROUPS = Path("/sys/fs/cgroup")


def _cgroup_limits() -> Iterator[float]:
    """The limits of this process's control group and of all that enclose it."""
    for line in (_PROC / "cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            root = _CGROUPS
            name = "memory.max"
        elif "memory" in controllers.split(","):
            root = _CGROUPS / "memory"
            name = "memory.limit_in_bytes"
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # hidden in a container, or "max"
                yield float((root / folder / name).read_text())


def _ulimit_headroom() -> Iterator[float]:
    """What `ulimit -v` and `ulimit -d` leave. Libraries and stacks count against them."""
    import resource

    pages = [0] * 7
    with suppress(OSError):
        pages = [int(field) for field in (_PROC / "statm").read_text().split()]
    for kind, used in [(resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])]:
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield max(limit - used * resource.getpagesize(), 0)


def memory_limit() -> tuple[float, str]:
    """The tightest limit in bytes, and who sets it. Windows has none: allocations fail at once."""
    limits = [(math.inf, "")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(
            (os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "this machine has")
        )
    with suppress(OSError, ValueError):
        limits += [(limit, "this job's cgroup allows") for limit in _cgroup_limits()]
    with suppress(ImportError):
        limits += [(limit, "ulimit leaves") for limit in _ulimit_headroom()]
    return min(limits)


def fits_in_memory(what: str, n_bytes: float, remedy: str) -> None:
    if n_bytes <= 2**26:
        return
    limit, source = memory_limit()
    if n_bytes > 0.8 * limit:
        raise ValueError(
            f"{what} would need {n_bytes / 1e9:,.1f} GB of memory, and {source} "
            f"{limit / 1e9:.1f} GB; {remedy}"
        )


def fits_on_disk(folder: Path, n_bytes: float) -> None:
    if n_bytes > (free := shutil.disk_usage(folder).free):
        raise ValueError(
            f"the store would need {n_bytes / 1e9:,.1f} GB, and {folder} has {free / 1e9:.1f} GB "
            "free; choose another disk or ask for less"
        )
