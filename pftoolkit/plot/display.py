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

    del figure._ipython_display_
    try:
        display(figure)
    finally:
        show_once(figure)
    if "inline" in plt.get_backend():
        plt.close(figure)
