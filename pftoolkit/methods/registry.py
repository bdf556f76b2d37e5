"""The built-in methods, by name."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

from pftoolkit.methods.base import Method
from pftoolkit.methods.fits import FitKind
from pftoolkit.methods.matched import Matched
from pftoolkit.methods.optimal import Optimal
from pftoolkit.methods.powerflux import LeastSquares, PsiGrid, StackSlide

Methods = str | Method | Iterable[str | Method]
FIT_KINDS = {kind.name.lower(): kind for kind in FitKind}
PAPER_METHODS = ("stackslide", *FIT_KINDS)
BUILT_IN: dict[str, Method] = {
    method.name: method
    for method in [
        StackSlide(),
        *(LeastSquares(name, kind) for name, kind in FIT_KINDS.items()),
        *(LeastSquares(f"{name}_ml", kind, likelihood=True) for name, kind in FIT_KINDS.items()),
        PsiGrid(circular=False, name="linear_grid"),
        PsiGrid(),
        Optimal(),
        Matched(),
    ]
}


def as_list(methods: Any) -> list[Any]:
    if isinstance(methods, str) or not hasattr(methods, "__iter__"):
        return [methods]
    if not (listed := list(methods)):
        raise ValueError("methods is empty; name at least one")
    return listed


def resolve_methods(methods: Any) -> list[Method]:
    """Names and method objects as objects; None stands for the paper's five."""
    resolved = []
    for method in PAPER_METHODS if methods is None else as_list(methods):
        if isinstance(method, str) and method in BUILT_IN:
            method = BUILT_IN[method]
        if not isinstance(method, Method):
            raise ValueError(
                f"unknown method {method!r}; use one of {', '.join(BUILT_IN)}, Coherent(length), "
                "or wrap your own "
                "in pftoolkit.Statistic or pftoolkit.WeightedSum"
            )
        resolved.append(method)
    names = [method.name for method in resolved]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"methods holds {repeated[0]!r} twice; give each its own name")
    return resolved


def resolve_method(method: Any) -> Method:
    if method is None or len(resolved := resolve_methods(method)) > 1:
        raise ValueError(f"method must be one name or method object, got {method!r}")
    return resolved[0]


def describe_methods(methods: Sequence[Method]) -> str:
    """The settings of each, as a result records them."""
    return json.dumps({method.name: repr(method) for method in methods})
