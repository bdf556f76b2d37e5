"""A whole search in one call: SFT files and a wide band to outliers, limits and an atlas."""

from __future__ import annotations

from collections.abc import Sequence

from pftoolkit.data.geometry.sky import Sky
from pftoolkit.data.noise.vetoes import Vetoes
from pftoolkit.data.observation.detectors import Detector
from pftoolkit.data.sft.reading import Paths
from pftoolkit.data.sft.windows import WindowName
from pftoolkit.methods.base import Method
from pftoolkit.methods.registry import resolve_method
from pftoolkit.searches.arguments import (
    documents_shared_arguments,
    option_arguments,
    space_arguments,
)
from pftoolkit.searches.banks.space import Orbits, ParameterSpace, Spindowns
from pftoolkit.searches.followup.fitting.false_alarm import DEFAULT_FALSE_ALARM
from pftoolkit.searches.followup.inputs import FitNames
from pftoolkit.searches.parts import DEFAULT_BAND_WIDTH, WideSearch
from pftoolkit.searches.surveys.course import Survey
from pftoolkit.searches.surveys.wishes import Wishes
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Band, Client, Number, Numbers, Time
from pftoolkit.support.execution import tasks
from pftoolkit.support.storage.atomic import PathLike
from pftoolkit.support.storage.results import Results


@tasks.interruptible
@documents_shared_arguments
def survey(
    files: Paths,
    frequency: Band,
    sky: Sky = "all",
    keep: int = 100,
    *,
    spindown: Spindowns = 0.0,
    band_width: Number | None = DEFAULT_BAND_WIDTH,
    confidence: float = 0.95,
    distance: Number = 1,
    ellipticity: float = 1e-6,
    follow_up: bool = True,
    effort: float = 1.0,
    fit: FitNames | None = None,
    false_alarm: float = DEFAULT_FALSE_ALARM,
    reference_time: Time | None = None,
    method: str | Method = "circular",
    psi: Numbers | None = None,
    oversample: int = 2,
    mismatch: float | None = None,
    veto: Vetoes = (),
    median_bins: int | None = None,
    rank: str = "snr",
    second_spindown: Spindowns = 0.0,
    orbit: Orbits = None,
    summation: str = "auto",
    window: WindowName | None = None,
    verify: bool = True,
    detectors: Sequence[Detector] = (),
    part_width: Number | None = None,
    store: PathLike | None = None,
    client: Client | None = None,
    progress: bool | None = None,
) -> Results:
    """Search a wide band of SFT files, follow up its candidates, and set upper limits.

    The band is cut into parts. Each is read by itself, gets its own sky grid, and is swept
    once for both candidates and limits. A part that fails is recorded with its cause, and
    the others go on. See docs/surveys.md.

    Args:
        files: the SFT files, as `read_sfts` takes them. With a `client`, its workers must
            find them at the same paths.
        keep: the most candidates in the whole survey, by default 100. It warns if that
            leaves out significant ones.
        band_width: the width in Hz of the bands that each get a limit, by default 0.1.
            None gives one band.
        confidence: the probability that a limit is above the true h0, by default 0.95.
        distance: in kpc, at which the limits are given as an ellipticity. The default is 1.
        ellipticity: that for which the limits are given as a reach. The default is 1e-6.
        follow_up: whether to follow the candidates up, as is done by default.
        effort: a factor on the templates of the follow-up, as in `follow_up`. The default
            is 1.
        fit: the parameters that the follow-up refines. The default is as in `follow_up`.
        false_alarm: the largest that a survivor may have in the whole survey, by default
            0.01.
        rank: the order in which candidates are kept, as in `find_candidates`. The default
            is "snr".
        verify: whether to check each file's checksums, as is done by default. That reads
            all of its bins, once for a survey or a store.
        detectors: a `Detector` for each name in the files that is not built in. By default
            there are none.
        store: a folder in which to keep all finished work. The same call resumes it, a
            wider band extends it, and `load` shows it at any time. By default nothing is
            kept.

    Returns:
        Datasets by name, which `save` writes to one file. Typing it shows a summary.

        - `candidates`: as `follow_up` gives them, with a `verdict`. A source on the edge of
          two parts is listed once, and false alarms are for the whole survey.
        - `outliers`: the same candidates as `find_candidates` gives them.
        - `upper_limits`: as `upper_limit` gives them along `band`, and NaN where a part is
          not done. `ellipticity` and `reach` say what `h0` means for a star.
          `spindown_ellipticity` is the largest whose spin-down was searched, and
          `spindown_reach` is the reach for that.
        - `atlas`: `h0`, `h0_circular`, `loudest_snr` and `loudest_frequency` along (band,
          dec, ra), in cells of 15 degrees. Select with `method="nearest"`.
        - `parts`: each part's band, `status`, `problem`, `warnings`, `n_templates` and
          `n_sfts`.

    Example:
        >>> run = pf.Observation.contiguous(["H1", "L1"], 96, asd=1e-23)
        >>> source = pf.Source(20.1, 1.0, 0.5, h0=2e-24)
        >>> files = pf.write_sfts(pf.simulate_sfts(run, (19.8, 20.4), source, 1), "wide")
        >>> result = pf.survey(files, (20, 20.2), pf.SkyPatch(1.0, 0.5, 0.3), keep=2)
        >>> result["candidates"]["survived"].values, result["upper_limits"].sizes["band"]
        (array([ True, False]), 2)
    """
    arguments = locals()
    tasks.check_options(client, progress)
    checks.choice("verify", verify, (True, False))
    wishes = Wishes.checked(arguments)
    space = ParameterSpace.checked(**space_arguments(arguments))
    options = option_arguments(arguments)
    wide = WideSearch.checked(files, space, resolve_method(method), options, window, detectors)
    return Survey(wide, wishes, part_width).run(store, verify, client, progress)
