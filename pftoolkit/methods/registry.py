"""The built-in methods, by name."""

import json
from collections.abc import Collection, Iterable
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
                f"unknown method {method!r}; use one of {', '.join(BUILT_IN)}, or wrap your own "
                "in pftoolkit.Statistic or pftoolkit.WeightedSum"
            )
        resolved.append(method)
    names = [method.name for method in resolved]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"methods holds {repeated[0]!r} twice; give each its own name")
    return resolved


def resolve_names(methods: Any, supported: Collection[str], caller: str) -> list[str]:
    """Check method names for a caller that supports only some of the built-in ones."""
    for method in (listed := as_list(methods)):
        if not isinstance(method, str) or method not in supported:
            raise ValueError(
                f"{caller} has no method {method!r}; use one of {', '.join(supported)}"
            )
    return [method.name for method in resolve_methods(listed)]


def describe_methods(methods: list[Method]) -> str:
    """The settings of each, as a result records them."""
    return json.dumps({method.name: repr(method) for method in methods})
