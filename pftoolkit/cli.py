"""The `pftoolkit` command."""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

import pftoolkit as pf
from pftoolkit import checks
from pftoolkit.banks.band import band_to_load
from pftoolkit.banks.space import ParameterSpace
from pftoolkit.geometry.parameters import BASIC_PARAMETERS
from pftoolkit.geometry.template import Template
from pftoolkit.observation.textfiles import parse_number
from pftoolkit.paper.reproduction import reproduce
from pftoolkit.searches.candidates import candidates_of, opened_store
from pftoolkit.searches.cost import cost_of
from pftoolkit.searches.limits import band_edges, limits_of
from pftoolkit.searches.search import Search
from pftoolkit.sft.reading import Survey
from pftoolkit.storage import atomic, tables

_SHOWN_CANDIDATES = 10


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pftoolkit", description="PowerFlux methods for continuous gravitational waves."
    )
    parser.add_argument("--version", action="version", version=pf.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    paper = commands.add_parser(
        "reproduce", help="run the paper's Monte Carlo and write its figures"
    )
    paper.add_argument(
        "--out", type=Path, default=Path("figures"), metavar="DIR", help="default: figures"
    )
    paper.add_argument("--seed", type=int, default=1, help="default: 1")
    paper.set_defaults(run=_reproduce)

    search = commands.add_parser(
        "search", help="search SFT files for candidates, and set upper limits"
    )
    search._negative_number_matcher = re.compile(r"-\.?\d")  # so that -1e-10 is not an option
    add = search.add_argument
    band: dict[str, Any] = {"type": float, "nargs": 2, "metavar": ("LOW", "HIGH")}
    add("sfts", nargs="*", help="files, folders or glob patterns")
    add("--frequency", required=True, help="barycentric frequencies in Hz", **band)
    add("--sky", type=float, nargs=2, metavar=("RA", "DEC"), help="radians; default: all sky")
    add("--radius", type=float, help="search this many radians around --sky")
    add(
        "--mismatch",
        type=float,
        help="the grids' mismatch in bins; default: 0.5, or 0.75 if coherent",
    )
    add("--spindown", type=float, nargs="+", help="values in Hz/s; default: 0")
    add("--spindown-range", help="every spin-down between these, in Hz/s", **band)
    add("--second-spindown", type=float, nargs="+", default=0.0, help="values in Hz/s^2")
    add(
        "--orbit",
        type=float,
        nargs="+",
        action="append",
        default=[],
        metavar="ELEMENT",
        help="PERIOD ASINI T_ASCENDING [ECCENTRICITY PERIAPSIS] in s, light s, GPS, rad",
    )
    add("--reference-time", metavar="TIME", help="GPS or an ISO date; default: the first SFT's")
    add("--method", help="a method's name; default: circular")
    add("--coherence", type=float, metavar="SECONDS", help="add SFTs coherently over this long")
    add("--follow-up", action="store_true", help="follow the candidates up to full coherence")
    add("--cost", action="store_true", help="only say what the search would cost")
    add("--window", type=_window, help="if the files do not say: rectangular, hann or tukey:BETA")
    add("--keep", type=int, default=100, help="most candidates to keep; default: 100")
    add(
        "--veto",
        action="append",
        default=[],
        nargs="+",
        metavar="ITEM",
        help="leave out [DETECTOR] LOW HIGH in Hz, or the line list [DETECTOR] FILE; repeatable",
    )
    add("--rank", choices=["snr", "consistency"], default="snr", help="default: snr")
    add("--limits", type=float, metavar="WIDTH", help="also set upper limits, in bands of WIDTH Hz")
    add("--store", type=Path, metavar="DIR", help="keep progress here; the same command resumes")
    add("--out", type=Path, metavar="DIR", help="write the results here as netCDF and CSV")
    search.set_defaults(run=_search)
    return parser


def _window(text: str) -> Any:
    name, _, beta = text.partition(":")
    return (name, float(beta)) if beta else name


def _veto(options: argparse.Namespace) -> dict[str | None, list[Any]]:
    """The bands and files by detector, or None for all. Paths that follow them name SFTs."""
    vetoes: dict[str | None, list[Any]] = {}
    for words in options.veto:
        names, colon, rest = words[0].partition(":" if ":" in words[0][:3] else "=")
        if colon and re.fullmatch(r"[A-Z]\d", names):
            words = [names, rest, *words[1:]]
        detector = words.pop(0) if len(words) > 1 and re.fullmatch(r"[A-Z]\d", words[0]) else None
        numbers = [parse_number(word) for word in words[:2]]
        if numbers[0] is not None and (len(numbers) < 2 or numbers[1] is None):
            raise ValueError(f"--veto {words[0]} needs a high frequency too")
        is_file = numbers[0] is None
        vetoes.setdefault(detector, []).append(words[0] if is_file else numbers)
        options.sfts += words[1 if is_file else 2 :]
    return vetoes


def _reproduce(options: argparse.Namespace) -> None:
    for path in reproduce(options.out, options.seed):
        print(path)


def _search(options: argparse.Namespace) -> None:
    if options.radius is not None and options.sky is None:
        raise ValueError("--radius needs --sky RA DEC for the centre of the patch")
    sky: Any = "all" if options.sky is None else [options.sky]
    if options.radius is not None:
        sky = pf.SkyPatch(options.sky[0], options.sky[1], options.radius)
    if options.limits is not None and not options.limits > 0:
        raise ValueError(f"--limits must be a positive width in Hz, got {options.limits:g}")
    if options.out is not None:
        options.out.mkdir(parents=True, exist_ok=True)  # fail before the search, not after it
    if options.method is not None and options.coherence is not None:
        raise ValueError("give --method or --coherence, not both")
    method: Any = options.method or "circular"
    if options.coherence is not None:
        method = pf.Coherent(options.coherence)
    vetoes = _veto(options)
    if options.spindown is not None and options.spindown_range is not None:
        raise ValueError("give --spindown or --spindown-range, not both")
    space = ParameterSpace.checked(
        options.frequency,
        sky,
        spindown=pf.Range(*options.spindown_range)
        if options.spindown_range
        else options.spindown or 0.0,
        reference_time=options.reference_time,
        oversample=2,
        mismatch=options.mismatch,
        second_spindown=options.second_spindown,
        orbit=[_orbit(elements) for elements in options.orbit] or None,
    )
    files, keep = Survey(options.sfts), checks.count("--keep", options.keep)
    band_edges((0, 1), options.limits, files.t_sft)
    sfts = files.read(band_to_load(files, space), window=options.window)
    veto: Any = vetoes.pop(None, [])
    if vetoes:
        names = {*vetoes, *sfts["detector"].values.tolist()}
        veto = {name: [*veto, *vetoes.get(name, [])] for name in names}
    search = Search(sfts, space, method, veto=veto)
    if options.cost:
        for name, value in cost_of(search).items():
            print(f"{name}: {value:.3g}")
        return
    store = opened_store(search, keep, options.rank, options.store)
    limits = None
    if options.limits is not None:
        search.table(None if store is None or store.finished else store)
        limits = limits_of(search, 0.95, options.limits)
    candidates = candidates_of(search, keep, options.rank, store)
    if candidates.sizes["candidate"]:
        _report("candidates", candidates, "candidate", options.out)
        _estimate(sfts, candidates.isel(candidate=0), search.spectra.veto, options.out)
        if options.follow_up:
            followed = pf.follow_up(sfts, candidates, veto=veto)
            _report("follow_up", followed, "candidate", options.out)
    if limits is not None:
        _report("upper_limits", limits, "band", options.out)


def _orbit(elements: list[float]) -> pf.Orbit:
    if len(elements) not in (3, 5):
        raise ValueError(
            "--orbit takes PERIOD ASINI T_ASCENDING, then ECCENTRICITY PERIAPSIS or not"
        )
    return pf.Orbit(*elements)


def _estimate(sfts: xr.Dataset, first: xr.Dataset, veto: Any, folder: Path | None) -> None:
    epoch = first.attrs["reference_time"]
    place: dict[str, Any] = Template.of(first, epoch).as_arguments()
    try:
        fit = pf.estimate(sfts, reference_time=epoch, veto=veto, refine=True, **place)
    except ValueError as error:
        checks.warn(f"no estimate for the first candidate: {error}")
        return
    print(
        "refined track:", ", ".join(f"{name} {fit[name].item():.9g}" for name in BASIC_PARAMETERS)
    )
    _report("estimate", fit, "method", folder)


def _report(name: str, result: xr.Dataset, dim: str, folder: Path | None) -> None:
    columns = {
        str(key): x.values.tolist()
        for key, x in {**result.coords, **result}.items()
        if x.dims == (dim,)
    }
    for detector in result["detector"].values if "detector_snr" in result else ():
        columns[f"snr_{detector}"] = result["detector_snr"].sel(detector=detector).values.tolist()
    rows = [
        dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)
    ]

    def shown(key: str, value: Any) -> Any:
        if not isinstance(value, float):
            return value
        return f"{value:.6f}" if key.startswith("frequency") else f"{value:.4g}"

    limit = _SHOWN_CANDIDATES if dim == "candidate" and folder is not None else None
    rounded = [{key: shown(key, value) for key, value in row.items()} for row in rows[:limit]]
    print(f"{name}:\n{tables.as_markdown(rounded)}")
    if folder is not None:
        pf.save(result, folder / f"{name}.nc")
        atomic.write_text(folder / f"{name}.csv", tables.as_csv(rows))


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"warning: {message}", file=sys.stderr
            )
            options.run(options)
    except (ValueError, OSError, ImportError) as error:
        print(f"pftoolkit: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("pftoolkit: interrupted", file=sys.stderr)
        return 130
    return 0
