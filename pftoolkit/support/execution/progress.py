"""Progress bars: on stderr, except in a notebook, where that looks like an error."""

import sys
from typing import Any

_SILENT_SECONDS = 2.0


class _NotebookLine:
    """A file for tqdm that keeps one line of a cell's output up to date. It needs no widgets."""

    encoding = "utf-8"

    def __init__(self, keep: bool) -> None:
        self._handle: Any = None
        self._keep = keep

    def write(self, text: str) -> None:
        from IPython.display import display

        if line := text.strip():
            if self._handle is None:
                self._handle = display({"text/plain": line}, raw=True, display_id=True)
            else:
                self._handle.update({"text/plain": line}, raw=True)
        elif self._handle is not None and not self._keep and " " in text:  # tqdm wipes its line
            self._handle.update({}, raw=True)

    def flush(self) -> None:
        pass


def progress_bar(total: int, initial: int, label: str, progress: bool | None) -> Any:
    from tqdm import tqdm

    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    in_notebook = hasattr(shell, "kernel")
    return tqdm(
        total=total,
        initial=initial,
        desc=label,
        unit="chunk",
        leave=bool(progress),
        **({"file": _NotebookLine(bool(progress)), "ncols": 68} if in_notebook else {}),
        **({"delay": _SILENT_SECONDS} if progress is None else {"disable": not progress}),
    )
