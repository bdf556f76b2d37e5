"""A user's SciPy distribution, of either the old or the new kind."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np


def quantile_function(given: Any) -> Callable[[np.ndarray], np.ndarray] | None:
    """None if `given` is not a distribution."""
    return getattr(given, "ppf", None) or getattr(given, "icdf", None)


@contextmanager
def trying_distribution(name: str) -> Iterator[None]:
    """Around its first use, where SciPy's errors would name neither the argument nor the remedy."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be one distribution with its parameters set, such as "
            f"scipy.stats.uniform(0.8, 0.2): {error}"
        ) from error
