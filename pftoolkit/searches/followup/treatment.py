"""How the data are prepared for a candidate: as the user says, or else as its own search did.

Joined lists hold candidates of several searches, so each candidate may have its own treatment.
"""

from typing import Any, NamedTuple

import xarray as xr

from pftoolkit.data.noise.median import DEFAULT_MEDIAN_BINS, median_width
from pftoolkit.data.noise.vetoes import Veto
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.searches.followup.freedom import Fitted, describe_fit
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Number
from pftoolkit.support.storage import carried

# In the attribute of a follow-up whose candidates differ in a setting's text, this separates them.
BETWEEN_TEXTS = " or "


class Treatment(NamedTuple):
    """Candidates that have the same one share their noise estimate and their stages.

    Attributes:
        veto: the vetoed bands, as results record them.
        coherence: the length of the first stage's stretches, in seconds.
        fitted: the parameters to refine.
    """

    veto: str
    median_bins: int
    coherence: float
    fitted: Fitted

    @classmethod
    def of(
        cls,
        candidate: xr.Dataset,
        sfts: SFTs,
        veto: Veto | None,
        median_bins: int | None,
        length: Number | None,
        fitted: Fitted,
    ) -> "Treatment":
        """For one candidate. An argument that is None is taken from its search."""
        if median_bins is None:
            median_bins = _median_bins_of_search(candidate, len(sfts.bins))
        return cls(
            veto=_veto_of_search(candidate) if veto is None else str(veto),
            median_bins=median_width(median_bins, len(sfts.bins)),
            coherence=_first_length(candidate, length, sfts.t_sft),
            fitted=fitted,
        )

    def settings(self) -> dict[str, Any]:
        """What a result records of it."""
        return {
            "veto": self.veto,
            "median_bins": self.median_bins,
            "coherence": self.coherence,
            "fit": describe_fit(self.fitted),
        }


def recorded(candidate: xr.Dataset, name: str) -> Any:
    """A setting of the candidate's search, or None if it has no such setting."""
    setting = carried.setting(candidate, name)
    if setting is None:
        return None
    # A join pads with NaN, which alone differs from itself.
    values = {x for x in setting.values.ravel().tolist() if x == x} - {None, "", carried.UNKNOWN}
    if len(values) > 1:
        raise ValueError(f"a candidate has several values of run_{name}; select one")
    return values.pop() if values else None


def _veto_of_search(candidate: xr.Dataset) -> str:
    is_from_a_search = candidate.attrs.get("kind") in ("candidates", "follow_up")
    veto = recorded(candidate, "veto") or str(Veto())
    if (is_from_a_search and carried.setting(candidate, "veto") is None) or BETWEEN_TEXTS in veto:
        raise ValueError(
            "the candidates have lost the coordinate run_veto, so their search's vetoes are "
            "unknown; keep it, or pass veto=, which is () for none"
        )
    return veto


def _median_bins_of_search(candidate: xr.Dataset, n_bins: int) -> int | None:
    """None, for the default, if the candidate has none or the SFTs are too narrow for it."""
    width = recorded(candidate, "median_bins")
    if width is None or width <= n_bins:
        return width
    if width != DEFAULT_MEDIAN_BINS:
        checks.warn(
            f"the search had median_bins={width}, but these SFTs have only {n_bins} bins, so "
            "the follow-up uses a narrower median; load a wider band, or pass median_bins="
        )
    return None


def _first_length(candidate: xr.Dataset, length: Number | None, t_sft: float) -> float:
    if length is None:
        return max(float(recorded(candidate, "coherence") or 0), t_sft)
    seconds = checks.coherence("length", length)
    if seconds < t_sft:
        raise ValueError(f"length must be at least an SFT's {t_sft:g} s, got {seconds:g} s")
    return seconds
