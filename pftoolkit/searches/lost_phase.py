"""The warning for a known source whose power is there, but does not add up coherently.

A coherent result would then say that the source is far weaker than its power shows it to be.
"""

from pftoolkit.support import checks

# The power along one known track is beyond doubt above this SNR.
TELLING_SNR = 6


def warn_of_lost_phase(frequency: float, snr: float, consequence: str) -> None:
    """`snr` is that of the power. `consequence` says what not to trust."""
    checks.warn(
        f"the track at {frequency:.6f} Hz has power with an SNR of {snr:.1f}, which does not add "
        f"up coherently, so {consequence}; check that the ephemeris holds for these data, that the "
        "SFTs have their true phases, and that no line lies on the track"
    )
