"""`pftoolkit search`: from SFT files to candidates, an estimate, a follow-up and limits."""

from argparse import Namespace
from pathlib import Path

import xarray as xr

from pftoolkit.commands.options import method_of, sfts_and_vetoes, space_of
from pftoolkit.commands.report import report, result_folder
from pftoolkit.data.geometry.parameters import BASIC_PARAMETERS
from pftoolkit.data.geometry.template import Template
from pftoolkit.data.noise.vetoes import Vetoes
from pftoolkit.data.sft.source import Source, source_on
from pftoolkit.searches.candidates import MAX_KEEP, candidates_of
from pftoolkit.searches.estimation import estimate
from pftoolkit.searches.followup.follow_up import follow_up
from pftoolkit.searches.followup.freedom import check_can_be_fitted, checked_fit
from pftoolkit.searches.limits import limits_of
from pftoolkit.searches.planning.cost import cost_of
from pftoolkit.searches.search import Search
from pftoolkit.support import checks

# The default of `upper_limit`, for which the command has no option.
_CONFIDENCE = 0.95


def run_search(options: Namespace) -> None:
    """Every option is checked before the sweep, so that a slip costs no time."""
    if options.frequency is None:
        raise ValueError("give --frequency LOW HIGH for a search, or --par FILE for a known source")
    if options.cost:
        _refuse_options_about_results(options)
    if options.limits is not None and not options.limits > 0:
        raise ValueError(f"--limits must be a positive width in Hz, got {options.limits:g}")
    keep = checks.count("--keep", options.keep, maximum=MAX_KEEP)
    fitted = checked_fit(options.fit)
    if fitted is not None and not options.follow_up:
        raise ValueError("--fit is what the follow-up refines; add --follow-up or drop it")

    with result_folder(options.out) as folder:
        method = method_of(options, default="circular")
        space = space_of(options)
        sfts, veto = sfts_and_vetoes(options, space)
        search = Search(sfts, space, [method], veto=veto)
        check_can_be_fitted(fitted or (), search.bank.extremes())
        if options.cost:
            for name, value in cost_of(search, keep).items():
                print(f"{name}: {value:.3g}")
            return

        candidates = candidates_of(search, keep, options.rank, options.store)
        report("candidates", candidates, "candidate", folder)
        if candidates.sizes["candidate"]:
            # One exact template is a known source, which refining would move to a peak of noise.
            refine = search.bank.n_templates > 1
            best = Template.of(candidates.isel(candidate=0), search.bank.reference_time)
            report_estimate(sfts, source_on(best), veto, refine, folder)
            if options.follow_up:
                followed = follow_up(sfts, candidates, veto=veto, fit=fitted)
                report("follow_up", followed, "candidate", folder)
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


def report_estimate(
    sfts: xr.Dataset, source: Source, veto: Vetoes, refine: bool, folder: Path | None
) -> None:
    """Fit the amplitudes along a source's track. If that fails, the other results still stand."""
    try:
        fit = estimate(sfts, source, veto=veto, refine=refine)
    except ValueError as error:
        checks.warn(f"no estimate for the first candidate: {error}")
        return
    used = ", ".join(f"{name} {fit[name].item():.9g}" for name in BASIC_PARAMETERS)
    print("refined track:" if refine else "given track:", used)
    report("estimate", fit, "method", folder)
