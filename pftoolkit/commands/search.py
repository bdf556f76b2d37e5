"""`pftoolkit search`: from SFT files to candidates, an estimate, a follow-up and limits."""

from argparse import Namespace
from pathlib import Path

import xarray as xr

from pftoolkit import checks
from pftoolkit.banks.band import band_to_load
from pftoolkit.banks.sky import Sky, SkyPatch
from pftoolkit.banks.space import ParameterSpace, Spindowns
from pftoolkit.commands.report import report, result_folder
from pftoolkit.commands.vetoes import parse_vetoes, veto_argument
from pftoolkit.followup.candidates import follow_up
from pftoolkit.geometry.orbit import Orbit
from pftoolkit.geometry.parameters import BASIC_PARAMETERS
from pftoolkit.geometry.ranges import Range
from pftoolkit.geometry.template import Template
from pftoolkit.methods.base import Method
from pftoolkit.methods.coherent import Coherent
from pftoolkit.methods.registry import resolve_method
from pftoolkit.noise.vetoes import Vetoes
from pftoolkit.searches.arguments import space_arguments
from pftoolkit.searches.candidates import MAX_KEEP, candidates_of
from pftoolkit.searches.cost import cost_of
from pftoolkit.searches.estimation import estimate
from pftoolkit.searches.limits import band_edges, limits_of
from pftoolkit.searches.search import Search
from pftoolkit.sft.reading import Survey
from pftoolkit.sft.source import source_on

# The defaults of `find_candidates` and `upper_limit`, for which the command has no options.
_OVERSAMPLE = 2
_CONFIDENCE = 0.95


def run_search(options: Namespace) -> None:
    """Every option is checked before the sweep, so that a slip costs no time."""
    if options.cost:
        _refuse_options_about_results(options)
    if options.limits is not None and not options.limits > 0:
        raise ValueError(f"--limits must be a positive width in Hz, got {options.limits:g}")
    keep = checks.count("--keep", options.keep, maximum=MAX_KEEP)

    with result_folder(options.out) as folder:
        sfts, veto, search = _prepared(options)
        if options.cost:
            for name, value in cost_of(search).items():
                print(f"{name}: {value:.3g}")
            return

        candidates = candidates_of(search, keep, options.rank, options.store)
        report("candidates", candidates, "candidate", folder)
        if candidates.sizes["candidate"]:
            # One exact template is a known source, which refining would move to a peak of noise.
            refine = search.bank.n_templates > 1
            _report_estimate(sfts, candidates.isel(candidate=0), veto, refine, folder)
            if options.follow_up:
                report("follow_up", follow_up(sfts, candidates, veto=veto), "candidate", folder)
        if options.limits is not None:
            report("upper_limits", limits_of(search, _CONFIDENCE, options.limits), "band", folder)


def _refuse_options_about_results(options: Namespace) -> None:
    """`--keep` and `--rank` may stay, since they are part of the search whose cost is asked for."""
    given = {
        "--follow-up": options.follow_up or None,
        "--limits": options.limits,
        "--store": options.store,
        "--out": options.out,
    }
    if unused := [flag for flag, value in given.items() if value is not None]:
        raise ValueError(
            f"--cost runs no search, so it cannot use {', '.join(unused)}; leave out one or the "
            "other"
        )


def _prepared(options: Namespace) -> tuple[xr.Dataset, Vetoes, Search]:
    """The SFTs that the options name, their vetoes, and the search of them."""
    method = _method(options)
    space = _space(options)
    vetoes, more_paths = parse_vetoes(options.veto)

    files = Survey(options.sfts + more_paths)
    band_edges(space.band, options.limits, files.t_sft)  # it refuses bands under a bin wide
    sfts = files.read(band_to_load(files, space), window=options.window)
    veto = veto_argument(vetoes, sfts)
    return sfts, veto, Search(sfts, space, [method], veto=veto)


def _method(options: Namespace) -> Method:
    if options.coherence is None:
        return resolve_method(options.method or "circular")
    if options.method is not None:
        raise ValueError("give --method or --coherence, not both")
    return Coherent(options.coherence)


def _space(options: Namespace) -> ParameterSpace:
    """An option with the name of a search's argument is that argument, unless it is given here."""
    arguments = vars(options) | {
        "sky": _sky(options),
        "spindown": _spindown(options),
        "orbit": [_orbit(elements) for elements in options.orbit] or None,
        "oversample": _OVERSAMPLE,
    }
    return ParameterSpace.checked(**space_arguments(arguments))


def _sky(options: Namespace) -> Sky:
    if options.radius is None:
        return "all" if options.sky is None else [options.sky]
    if options.sky is None:
        raise ValueError("--radius needs --sky RA DEC for the centre of the patch")
    ra, dec = options.sky
    return SkyPatch(ra, dec, options.radius)


def _spindown(options: Namespace) -> Spindowns:
    if options.spindown_range is None:
        return options.spindown or 0.0
    if options.spindown is not None:
        raise ValueError("give --spindown or --spindown-range, not both")
    return Range(*options.spindown_range)


def _orbit(elements: list[float]) -> Orbit:
    if len(elements) not in (3, 5):
        raise ValueError(
            "--orbit takes PERIOD ASINI T_ASCENDING, and then either ECCENTRICITY PERIAPSIS or "
            "nothing more"
        )
    return Orbit(*elements)


def _report_estimate(
    sfts: xr.Dataset, best: xr.Dataset, veto: Vetoes, refine: bool, folder: Path | None
) -> None:
    """Fit the best candidate's amplitudes. If that fails, the other results still stand."""
    source = source_on(Template.of(best, best.attrs["reference_time"]))
    try:
        fit = estimate(sfts, source, veto=veto, refine=refine)
    except ValueError as error:
        checks.warn(f"no estimate for the first candidate: {error}")
        return
    used = ", ".join(f"{name} {fit[name].item():.9g}" for name in BASIC_PARAMETERS)
    print("refined track:" if refine else "given track:", used)
    report("estimate", fit, "method", folder)
