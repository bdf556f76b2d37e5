"""Which parameters a follow-up refines: those of `fit=`, or else the usual ones."""

from collections.abc import Iterable, Sequence

from pftoolkit.data.geometry.parameters import (
    BASIC_PARAMETERS,
    ORBIT_PARAMETERS,
    PARAMETERS,
    PROPER_MOTION,
    SKY_PARAMETERS,
    is_parameter,
    parameters_among,
)
from pftoolkit.data.geometry.template import Template

# What users may give as `fit=`: one parameter's name, or several.
FitNames = str | Sequence[str]
# The names of the parameters to refine, in the order in which results list them.
Fitted = tuple[str, ...]


def checked_fit(fit: FitNames | None) -> Fitted | None:
    """None stays None, which asks for the default."""
    if fit is None:
        return None
    names = list(fit) if isinstance(fit, Iterable) and not isinstance(fit, str) else [fit]
    for name in names:
        if not (isinstance(name, str) and is_parameter(name)) or name in PROPER_MOTION:
            choices = ", ".join(each for each in PARAMETERS if each not in PROPER_MOTION)
            raise ValueError(
                f"fit cannot hold {name!r}; it takes a list of names among {choices}, spindown_3 "
                "and higher, or () for none. The amplitudes are always fitted"
            )
    if len(set(names) & set(SKY_PARAMETERS)) == 1:
        raise ValueError("ra and dec can only be fitted together; give both in fit, or neither")
    return tuple(parameters_among(names))


def describe_fit(fitted: Fitted) -> str:
    """As results record it."""
    return " ".join(fitted) or "none"


def usual_fit(ranges: Iterable[str], template: Template) -> Fitted:
    """For a candidate: the basic parameters, and the other `ranges` that its search had."""
    names = parameters_among([*BASIC_PARAMETERS, *ranges])
    return tuple(name for name in names if not _why_without_effect(name, names, template))


def check_can_be_fitted(fitted: Fitted, template: Template) -> None:
    for name in fitted:
        if reason := _why_without_effect(name, fitted, template):
            raise ValueError(
                f"{name} cannot be fitted, since the template at {template.frequency.min():.6f} Hz "
                f"{reason}; leave it out of fit"
            )


def _why_without_effect(name: str, fitted: Sequence[str], template: Template) -> str | None:
    """None if the parameter does change the phase, of one template or of each of many."""
    if name in ORBIT_PARAMETERS and not template.value("asini").all():
        return "has no orbit"
    is_circular = not template.value("eccentricity").all() and "eccentricity" not in fitted
    if name == "periapsis" and is_circular:
        return "has a circular orbit"
    return None
