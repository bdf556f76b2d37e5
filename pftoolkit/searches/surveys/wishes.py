"""What a survey makes of its sweeps. A store's sweeps serve again when any of this changes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from pftoolkit.data.sft.source import FARTHEST, NEAREST
from pftoolkit.searches.candidates import MAX_KEEP, RANKED_BY, check_rank
from pftoolkit.searches.followup.fitting.false_alarm import DEFAULT_FALSE_ALARM
from pftoolkit.searches.followup.follow_up import (
    check_effort_is_used,
    checked_effort,
)
from pftoolkit.searches.followup.inputs import check_can_be_fitted, checked_fit
from pftoolkit.searches.pulsar_table import checked_confidence
from pftoolkit.searches.search import Search
from pftoolkit.support import checks

_FOLLOW_UP_DEFAULTS = {"effort": 1.0, "fit": None, "false_alarm": DEFAULT_FALSE_ALARM}


class Wishes(NamedTuple):
    """`survey` describes the fields.

    Attributes:
        follow_up: the keywords of `follow_up`, or None for no follow-up.
    """

    keep: int
    rank: str
    band_width: float | None
    confidence: float
    distance: float
    ellipticity: float
    follow_up: dict[str, Any] | None
    has_limits: bool = True

    @classmethod
    def checked(cls, arguments: Mapping[str, Any]) -> "Wishes":
        """From the arguments of `survey`."""
        width = arguments["band_width"]
        distance = checks.within("distance", arguments["distance"], NEAREST, FARTHEST, "kpc")
        return cls(
            keep=checks.count("keep", arguments["keep"], maximum=MAX_KEEP),
            rank=checks.choice("rank", arguments["rank"], RANKED_BY),
            band_width=None
            if width is None
            else checks.scalar("band_width", width, checks.frequency),
            confidence=checked_confidence(arguments["confidence"]),
            distance=checks.scalar("distance", distance),
            ellipticity=checks.probability("ellipticity", arguments["ellipticity"]),
            follow_up=_checked_follow_up(arguments),
        )

    def check_against(self, search: Search) -> None:
        """Refuse what would otherwise fail only after the sweeps."""
        check_rank(self.rank, len(set(search.sfts.detector)))
        if self.follow_up:
            check_can_be_fitted(self.follow_up["fit"] or (), search.bank.extremes())
        if self.follow_up or self.has_limits:
            search.sfts.assume_window()


def _checked_follow_up(arguments: Mapping[str, Any]) -> dict[str, Any] | None:
    options: dict[str, Any] = {
        "effort": checked_effort(arguments["effort"]),
        "fit": checked_fit(arguments["fit"]),
        "false_alarm": checks.probability("false_alarm", arguments["false_alarm"]),
    }
    if checks.choice("follow_up", arguments["follow_up"], (True, False)):
        check_effort_is_used(options["effort"], fits_any=options["fit"] != ())
        return options
    if unused := [name for name, value in options.items() if value != _FOLLOW_UP_DEFAULTS[name]]:
        raise ValueError(f"{unused[0]} is for the follow-up; drop it, or drop follow_up=False")
    return None
