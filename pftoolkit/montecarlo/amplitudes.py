"""The strengths of the injected signals, which a user gives in the paper's unit or as strains."""

import math
from typing import Any, NamedTuple

from pftoolkit.data.observation.observation import Observation
from pftoolkit.support import checks
from pftoolkit.support.checks.values import LOWEST_LIKELY_AMPLITUDE
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.storage import labels

# The largest h0 sqrt(T / S) that can be simulated, since its fourth power must fit in float32.
MAX_AMPLITUDE = 1e6
# A trial's noise depends on its amplitude. That of a strain is rounded to this many digits, so that
# the last bits of S, which vary between machines, do not change the trials.
_DIGITS = 12


class Amplitudes(NamedTuple):
    """The labels of a result's dimension `amplitude`.

    Attributes:
        normalised: h0 sqrt(T / S).
        h0: the strains, if the user gave those.
        strain_unit: sqrt(S / T), which is the h0 whose normalised amplitude is one.
    """

    normalised: Array
    h0: Array | None
    strain_unit: float

    @classmethod
    def checked(cls, amplitude: Any, h0: Any, observation: Observation) -> "Amplitudes":
        """From the two arguments, of which just one must be given."""
        if (amplitude is None) == (h0 is None):
            raise ValueError(
                "give the signals' strength in just one way: as amplitude, which is h0 sqrt(T/S), "
                "or as the strain h0"
            )
        strain_unit = math.sqrt(observation.psd / observation.t_sft)
        if h0 is None:
            return cls(checks.axis("amplitude", amplitude, checks.amplitude), None, strain_unit)

        strains = checks.axis("h0", h0, checks.non_negative)
        rounded = [float(f"{strain / strain_unit:.{_DIGITS}g}") for strain in strains.tolist()]
        noise = f"the observation's noise of {math.sqrt(observation.psd):.2g} /sqrt(Hz)"
        if max(rounded) > MAX_AMPLITUDE:
            raise ValueError(
                f"h0 = {strains.max():g} is read as a strain, and is too loud for {noise}; if it "
                "is h0 sqrt(T/S), pass it as amplitude"
            )
        if 0 < max(rounded) < LOWEST_LIKELY_AMPLITUDE:
            checks.warn(
                f"h0 = {strains.max():g} is far too weak to be seen in {noise}; give the "
                "observation its real noise with asd="
            )
        return cls(checks.axis("h0", rounded), strains, strain_unit)

    def coords(self) -> dict[str, Any]:
        """The coordinates along `amplitude`."""
        if self.h0 is None:
            return {"amplitude": self.normalised}
        return {"amplitude": self.normalised, "injected_h0": ("amplitude", self.h0)}

    def settings(self) -> dict[str, str]:
        return {} if self.h0 is None else labels.IN_STRAIN
