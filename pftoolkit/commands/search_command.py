"""`pftoolkit search`: from SFT files to candidates, an estimate, a follow-up and limits."""

import inspect
import math
from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.commands.options import (
    client_of,
    files_and_vetoes,
    method_of,
    sfts_and_vetoes,
    space_of,
)
from pftoolkit.data.ephemerides.ephemeris import read_par
from pftoolkit.data.geometry.parameters import BASIC_PARAMETERS
from pftoolkit.data.geometry.template import Template
from pftoolkit.data.noise.vetoes import Vetoes
from pftoolkit.data.sft.source import Source, source_on
from pftoolkit.methods.base import Method
from pftoolkit.methods.coherent.method import Coherent
from pftoolkit.searches.banks.space import ParameterSpace
from pftoolkit.searches.candidates import MAX_KEEP
from pftoolkit.searches.estimation import estimate
from pftoolkit.searches.followup.follow_up import follow_up
from pftoolkit.searches.limits import upper_limit
from pftoolkit.searches.parts import WideSearch
from pftoolkit.searches.planning.pricing import Plan
from pftoolkit.searches.posteriors.posterior import posterior
from pftoolkit.searches.pulsar_table import Unread, checked_confidence
from pftoolkit.searches.surveys.course import Survey
from pftoolkit.searches.surveys.summary import FAILED
from pftoolkit.searches.surveys.survey import survey
from pftoolkit.searches.surveys.survey_store import is_survey_store
from pftoolkit.searches.surveys.wishes import Wishes
from pftoolkit.support import checks
from pftoolkit.support.storage import atomic, carried, files, reports
from pftoolkit.support.storage.files import INNER_STORE
from pftoolkit.support.storage.records import RESULT_FILE, write_record
from pftoolkit.support.storage.reports import replacing_together
from pftoolkit.support.storage.results import ROOT, Results
from pftoolkit.support.storage.stores import recorded_settings

# What a survey adds to the limits. The command's files do without it.
_ASTROPHYSICS = (
    *("ellipticity", "spindown_ellipticity", "reach", "spindown_reach"),
    *("at_distance", "for_ellipticity"),
)


def run_search(options: Namespace) -> None:
    """Every option is checked before the sweep, so that a slip costs no time."""
    wishes = _wishes_of(options)
    with result_folder(options.out) as folder:
        method = method_of(options, default="circular")
        space = space_of(options)
        files, veto = files_and_vetoes(options)
        wide = WideSearch.checked(files, space, method, {"veto": veto}, options.window)
        if options.cost:
            plan = Plan(wide, wide.space, method, wide.options, wishes.keep)
            for name, value in plan.of_survey(None, options.part_width, False).summary().items():
                print(f"{name}: {value:.3g}")
            return

        result = _surveyed(wide, wishes, options)
        candidates = result["outliers"]
        report("candidates", candidates, "candidate", folder)
        if candidates.sizes["candidate"]:
            # One exact template is a known source, which refining would move to a peak of noise.
            refine = candidates.attrs["n_templates"] > 1
            best = Template.of(candidates.isel(candidate=0), candidates.attrs["reference_time"])
            frequency = float(np.clip(best.frequency, *space.band))
            sfts: Any = wide.sfts_for((frequency, frequency))
            report_estimate(sfts, source_on(best), wide.options["veto"], refine, folder)
            if options.follow_up:
                report("follow_up", result["candidates"], "candidate", folder)
        if wishes.has_limits:
            report("upper_limits", result["upper_limits"].drop_vars(_ASTROPHYSICS), "band", folder)

    if _has_failures(result):
        raise ValueError("some parts failed, so the results are of the others alone")


def _wishes_of(options: Namespace) -> Wishes:
    if options.frequency is None:
        raise ValueError("give --frequency LOW HIGH for a search, or --par FILE for a known source")
    if options.timing is not None:
        raise ValueError("--timing is for a pulsar's ephemeris; add --par or drop it")
    if options.cost:
        _refuse_options_about_results(options)
    if options.limits is not None and not options.limits > 0:
        raise ValueError(f"--limits must be a positive width in Hz, got {options.limits:g}")
    checks.count("--keep", options.keep, maximum=MAX_KEEP)
    if options.fit is not None and not options.follow_up:
        raise ValueError("--fit is what the follow-up refines; add --follow-up or drop it")
    if "effort" in options.given_values and not options.follow_up:
        raise ValueError("--effort is that of the follow-up; add --follow-up or drop it")
    if "confidence" in options.given_values and options.limits is None:
        raise ValueError("--confidence is that of the limits; add --limits WIDTH or drop it")

    defaults = {name: x.default for name, x in inspect.signature(survey).parameters.items()}
    wishes = Wishes.checked(defaults | vars(options) | {"band_width": options.limits})
    return wishes._replace(has_limits=options.limits is not None)


def _surveyed(wide: WideSearch, wishes: Wishes, options: Namespace) -> Results:
    given = options.store and options.store.expanduser()
    store, older_store = _stores_at(given) if given else (None, None)
    course = Survey(wide, wishes, options.part_width, older_store)
    with client_of(options.scheduler) as client:
        result = course.run(store, not options.no_verify, client, progress=None)
    if store and store != given and not _has_failures(result):
        write_record(given / RESULT_FILE, {ROOT: result["outliers"]})
    return result


def _stores_at(folder: Path) -> tuple[Path | None, Path | None]:
    """The survey's store, or else one of `find_candidates`, as the command made before 0.6.

    A finished `--store` opens as its candidates, so a new survey's own store lies inside it.
    """
    if is_survey_store(folder):
        return folder, None
    is_new = (folder / INNER_STORE).is_dir() or (folder.is_dir() and not any(folder.glob("[!.]*")))
    if is_new or recorded_settings(folder) is None:
        return folder / INNER_STORE, None
    return None, folder


def _has_failures(result: Results) -> bool:
    return FAILED in result["parts"]["status"].values


def _refuse_options_about_results(options: Namespace) -> None:
    """`--keep` and `--rank` may stay, since they are part of the search whose cost is asked for."""
    given = {
        "--follow-up": options.follow_up or None,
        "--limits": options.limits,
        "--store": options.store,
        "--out": options.out,
        "--scheduler": options.scheduler,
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


# `pftoolkit search --par`: from SFT files to known sources' posteriors and limits.

# The options that have a use with one known template.
_USED = {"sfts", "par", "timing", "fit", "method", "coherence", "window", "out"}
_USED |= {"confidence", "effort"}


def run_targeted(options: Namespace) -> None:
    """All but the follow-up are at the file's template, whatever that fits."""
    _refuse_options_of_a_search(options)
    checked_confidence(options.confidence)
    method = method_of(options, default=Coherent(math.inf))
    if options.par.is_dir():
        return _run_folder(options, method)
    source = read_par(options.par, timing=options.timing)

    with result_folder(options.out) as folder:
        sfts, veto = sfts_and_vetoes(options, ParameterSpace.of_source(source))
        shared: dict[str, Any] = {"veto": veto, "confidence": options.confidence}
        followed = follow_up(sfts, source, veto=veto, fit=options.fit, effort=options.effort)
        report("follow_up", followed, "candidate", folder)
        report_estimate(sfts, source, veto, refine=False, folder=folder)
        limit = upper_limit(sfts, source, method=method, **shared)
        report("upper_limits", limit.expand_dims("band"), "band", folder)
        try:
            report("posteriors", posterior(sfts, [source], **shared), "source", folder)
        except ValueError as error:  # as with the estimate, the other results still stand
            checks.warn(f"no posterior: {error}")


def _run_folder(options: Namespace, method: Method) -> None:
    """A table with a row for each .par file, of posteriors and of limits."""
    for name in {"fit", "effort"}.intersection(options.given_values):
        raise ValueError(f"--{name} is for the follow-up of one pulsar; give --par that one file")
    paths = sorted(x for x in options.par.glob("[!.]*") if x.suffix.lower() == ".par")
    if not paths:
        raise ValueError(f"{options.par} holds no .par files; check the path")

    with result_folder(options.out) as folder:
        files, veto = files_and_vetoes(options)
        sources: Any = [_source_in(path, options.timing) for path in paths]
        shared: dict[str, Any] = {"sfts": files, "veto": veto, "window": options.window}
        shared["confidence"] = options.confidence
        report("posteriors", posterior(source=sources, **shared), "source", folder)
        limits = upper_limit(frequency=sources, method=method, **shared)
        report("upper_limits", limits, "source", folder)


def _source_in(path: Path, timing: str | None) -> Source | Unread:
    try:
        return read_par(path, timing=timing)
    except (ValueError, OSError) as error:
        return Unread(path.stem, str(error))


def _refuse_options_of_a_search(options: Namespace) -> None:
    switches = [name for name in ("orbit", "cost", "no_verify") if getattr(options, name)]
    given = {*options.given_values, *switches}
    if unused := sorted(given - _USED):
        flags = ", ".join("--" + name.replace("_", "-") for name in unused)
        raise ValueError(
            f"--par gives one template, so it cannot use {flags}; leave out one or the other"
        )


# Printing a result as a table, and writing it to a folder.

# Whatever a run can report.
_RESULTS = ("candidates", "estimate", "follow_up", "upper_limits", "posteriors")
# The candidates that are printed when all of them are written to a file too.
_SHOWN_CANDIDATES = 10
# The columns that are printed of a table of sources. Its files have the others too.
_SHOWN_OF_SOURCES = (
    *("source", "frequency", "distance", "h0", "h0_upper_limit", "log_odds", "loudest_snr"),
    *("spindown_limit", "spindown_ratio", "ellipticity", "on_line", "non_gaussian"),
)
# These are printed to the second, since four digits would say nothing.
_GPS_TIMES = ("on_start", "on_end", "phase_break", "t_ascending", "run_reference_time")


def result_folder(out: Path | None) -> AbstractContextManager[Path | None]:
    """Where `report` writes, so that `out` never holds a mixture of two runs' files."""
    if out is None:
        return nullcontext()
    return replacing_together(out, [file for name in _RESULTS for file in _file_names(name)])


def report(name: str, result: xr.Dataset, dim: str, folder: Path | None) -> None:
    """Print the variables along `dim`. With a `folder`, also write netCDF and CSV files there."""
    columns = _columns(result, dim)
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    is_shortened = dim == "candidate" and folder is not None
    shown = rows[:_SHOWN_CANDIDATES] if is_shortened else rows
    keys = [key for key in columns if dim != "source" or key in _SHOWN_OF_SOURCES]
    rounded = [{key: _rounded(key, row[key]) for key in keys} for row in shown]
    print(f"{name}:\n{reports.as_markdown(rounded)}" if rows else f"{name}: none\n")
    if folder is not None:
        netcdf_name, csv_name = _file_names(name)
        files.save(result, folder / netcdf_name)
        atomic.write_text(folder / csv_name, reports.as_csv(rows, list(columns)))


def _file_names(name: str) -> tuple[str, str]:
    """What `report` writes for the result `name`."""
    return f"{name}.nc", f"{name}.csv"


def _columns(result: xr.Dataset, dim: str) -> dict[str, list[object]]:
    """The variables along `dim`. Each detector's SNR gets a column of its own."""
    settings = [name for name in result.coords if name in carried.NAMES]
    names = [*(name for name in result.coords if name not in settings), *result, *settings]
    columns = {
        str(name): result[name].values.tolist() for name in names if result[name].dims == (dim,)
    }
    if "detector_snr" in result:
        for detector in result["detector"].values:
            snr = result["detector_snr"].sel(detector=detector)
            columns[f"snr_{detector}"] = snr.values.tolist()
    return columns


def _rounded(name: str, value: object) -> object:
    if not isinstance(value, float):
        return value
    if name in _GPS_TIMES:
        return f"{value:.0f}"
    is_frequency = name.startswith("frequency") and not name.endswith("_error")
    return f"{value:.6f}" if is_frequency else f"{value:.4g}"
