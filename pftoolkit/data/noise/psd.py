"""The noise estimate as users see it: a PSD for each SFT and bin, or an `Observation`."""

from __future__ import annotations

import xarray as xr

from pftoolkit.data.noise.median import median_width
from pftoolkit.data.noise.normalising import RunningMedians
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.noise.vetoes import Veto, Vetoes
from pftoolkit.data.observation.observation import Observation
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.support import checks
from pftoolkit.support.storage import labels


def noise_psd(sfts: xr.Dataset, median_bins: int | None = None, *, veto: Vetoes = ()) -> xr.Dataset:
    """Estimate the noise in each bin of each SFT, from a running median of the power.

    The median is corrected for its bias. Vetoed bins, and lines that persist over the SFTs, are
    left out of it.

    Args:
        sfts: the SFTs, from `read_sfts`, `simulate_sfts` or `sfts_from_strain`.
        median_bins: the width in bins of the running median that estimates the noise. It must be
            odd. By default it is 101, or all of a narrower band.
        veto: bands at the detector to leave out of the median, in any form that `search` takes. By
            default there are none.

    Returns:
        A Dataset whose `psd` is the one-sided power spectral density in 1/Hz, along (sft,
        frequency).

    Example:
        >>> sfts = pf.simulate_sfts(pf.Observation.contiguous("H1", 48, asd=2), (100, 101), seed=1)
        >>> round(float(pf.noise_psd(sfts)["psd"].mean()), 1)
        4.0
    """
    data = SFTs.from_dataset(sfts)
    vetoes = Veto.checked(veto, data)
    width = median_width(median_bins, len(data.bins))
    medians = RunningMedians(data.in_order(), width, vetoes, progress=None)
    usable = medians.usable_sfts(drop_quiet=False)
    if (medians.vetoed & ~medians.left_out).any():
        checks.warn(
            "the band is wholly vetoed in a detector, so its vetoed bins give its noise; "
            "load a wider band, or veto less"
        )

    psd = medians.relative_psd[usable] * medians.level[usable, None]
    variables = {"psd": (("sft", "frequency"), psd)}
    settings = {"t_sft": data.t_sft, "median_bins": medians.width, "veto": str(vetoes)}
    return labels.labelled("noise", variables, medians.sfts.rows(usable).coords(), settings)


def observation_from_sfts(sfts: xr.Dataset, median_bins: int | None = None) -> Observation:
    """Return the `Observation` of the SFTs that a search would use, with their measured noise.

    Args:
        sfts: the SFTs, from `read_sfts`, `simulate_sfts` or `sfts_from_strain`.
        median_bins: the width in bins of the running median that estimates the noise. It must be
            odd. By default it is 101, or all of a narrower band.

    Returns:
        An `Observation`, whose `asd` holds each SFT's noise level over the band.

    Example:
        >>> sfts = pf.simulate_sfts(pf.Observation.contiguous("H1", 48, asd=2), (100, 101), seed=1)
        >>> round(pf.observation_from_sfts(sfts).psd, 1)
        4.0
    """
    return Spectra.measure(SFTs.from_dataset(sfts), median_bins).observation
