"""Showing a figure once in a notebook, where both pyplot and the cell's value would show it."""

import sys
from functools import partial
from typing import Any


def show_once(figure: Any) -> None:
    if "IPython" in sys.modules:
        figure._ipython_display_ = partial(_display, figure)


def _display(figure: Any) -> None:
    import matplotlib.pyplot as plt
    from IPython.display import display

    is_inline = "inline" in plt.get_backend()
    if is_inline:
        _enable_pictures(figure, plt.get_backend())
    del figure._ipython_display_
    try:
        display(figure)
    finally:
        show_once(figure)
    if is_inline:
        plt.close(figure)


def _enable_pictures(figure: Any, backend: str) -> None:
    """With matplotlib 3.8, IPython learns to draw figures only after the first one's cell."""
    from IPython import get_ipython
    from matplotlib_inline.backend_inline import configure_inline_support

    shell: Any = get_ipython()
    if shell is None:
        return
    formatters = shell.display_formatter.formatters.values()
    if not any(type(figure) in formatter for formatter in formatters):
        configure_inline_support(shell, backend)
