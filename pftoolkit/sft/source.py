"""Sources of continuous waves."""

from dataclasses import dataclass
from functools import partial

from pftoolkit import checks
from pftoolkit.checks.values import Check
from pftoolkit.geometry.orbit import Orbit
from pftoolkit.geometry.parameters import PARAMETERS
from pftoolkit.geometry.template import Template
from pftoolkit.numerics.arrays import Values
from pftoolkit.numerics.jit import shared
from pftoolkit.storage import carried

# For the fields of a `Source` that are not a template's parameters.
_OTHER_CHECKS: dict[str, Check] = {
    "h0": checks.non_negative,
    "cos_iota": checks.cosine,
    "psi": checks.angle,
    "phase": partial(checks.finite, unit="rad"),
    "reference_time": checks.epoch,
}


@shared
def polarization_amplitudes(h0: Values, cos_iota: Values) -> tuple[Values, Values]:
    """A+ = h0 (1 + cos^2 iota) / 2 and Ax = h0 cos iota."""
    return h0 * (1 + cos_iota * cos_iota) / 2, h0 * cos_iota


@dataclass(frozen=True)
class Source:
    """A spinning neutron star: h(t) = A+ F+ cos Phi + Ax Fx sin Phi.

    Args:
        frequency: in Hz, at the solar-system barycentre at `reference_time`.
        ra: right ascension in radians.
        dec: declination in radians.
        h0: the strain amplitude.
        cos_iota: the cosine of the inclination.
        psi: the polarization angle in radians.
        spindown: the frequency's derivative in Hz/s.
        reference_time: in GPS seconds. By default it is that of the result that `frequency` was
            picked from, or else the start of the first SFT.
        phase: Phi at `reference_time`, in radians.
        second_spindown: the frequency's second derivative in Hz/s^2.
        orbit: its `Orbit`, if it is in a binary.

    Example:
        >>> pf.Source(100.0, ra=1.0, dec=0.5, h0=1e-24, spindown=-1e-10).cos_iota
        1.0
    """

    frequency: float
    ra: float
    dec: float
    h0: float
    cos_iota: float = 1.0
    psi: float = 0.0
    spindown: float = 0.0
    reference_time: float | None = None
    phase: float = 0.0
    second_spindown: float = 0.0
    orbit: Orbit | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.orbit, Orbit | None):
            raise ValueError(f"orbit must be a pftoolkit.Orbit or None, got {self.orbit!r}")
        if self.reference_time is None:
            epoch = carried.epoch_of(self.frequency, self.spindown, self.second_spindown)
            object.__setattr__(self, "reference_time", epoch)
        for name, value in vars(self).items():
            if name == "orbit" or (name == "reference_time" and value is None):
                continue
            check = PARAMETERS[name].check if name in PARAMETERS else _OTHER_CHECKS[name]
            object.__setattr__(self, name, checks.scalar(name, value, check))


def template_of(source: Source, first_start: float) -> Template:
    """The source's template, in a run whose first SFT starts at the GPS time `first_start`."""
    epoch = first_start if source.reference_time is None else source.reference_time
    return Template.of(vars(source), epoch)
