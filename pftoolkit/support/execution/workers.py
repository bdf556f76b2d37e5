"""Refusing Dask workers whose pftoolkit is not this one, since they would give other numbers.

The functions that go to workers are defined inside others. Dask then sends their code and not their
names, which another release would lack or read differently.
"""

from collections.abc import Callable
from typing import Any

from pftoolkit.version import SOURCE_DIGEST, __version__


def same_code_check() -> Callable[..., None]:
    """A function that raises an error which names the worker, if that has other code than ours."""
    ours = f"pftoolkit {__version__} (sources {SOURCE_DIGEST[:8]})"

    def check(dask_worker: Any = None) -> None:
        from distributed import get_worker

        try:
            from pftoolkit import version
        except ImportError as error:
            theirs = f"no working pftoolkit ({error})"
        else:
            digest = getattr(version, "SOURCE_DIGEST", "unknown")
            theirs = f"pftoolkit {version.__version__} (sources {digest[:8]})"
        if theirs != ours:
            worker = dask_worker or get_worker()  # `Client.run` passes it, and a task must ask
            raise ValueError(
                f"the Dask worker {worker.address} has {theirs}, but this process has "
                f"{ours}; install the same on both, and restart them"
            )

    return check


def on_same_code(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` behind that check, for workers that join after a run has begun."""
    check = same_code_check()

    def checked(*arguments: Any) -> Any:
        check()
        return function(*arguments)

    return checked


def refuse_other_code(client: Any) -> None:
    """Check every worker that is there now. One that has just died is left to Dask."""
    for outcome in client.run(same_code_check(), on_error="return").values():
        if isinstance(outcome, ValueError):
            raise outcome from None
