"""The `pftoolkit` command."""

import argparse
import atexit
import gc
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pftoolkit as pf
from pftoolkit.commands.options import number_or_range
from pftoolkit.commands.search_command import run_search, run_targeted
from pftoolkit.data.sft.windows import WindowName
from pftoolkit.paper.reproduction import reproduce


class _StoreOnce(argparse.Action):
    """In place of argparse's usual action, which ignores all but the last use of an option."""

    def __call__(
        self, parser: Any, options: argparse.Namespace, values: Any, flag: str | None = None
    ) -> None:
        given = vars(options).setdefault("given_values", {})
        if given.setdefault(self.dest, values) != values:
            parser.error(f"{flag} is given twice, with different values; give it once")
        setattr(options, self.dest, values)


def _parser() -> argparse.ArgumentParser:
    """The parser of every command. Each sets `run` to the function that carries it out."""
    parser = argparse.ArgumentParser(
        prog="pftoolkit", description="PowerFlux methods for continuous gravitational waves."
    )
    parser.add_argument("--version", action="version", version=pf.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    paper = commands.add_parser(
        "reproduce", help="run the paper's Monte Carlo and write its figures"
    )
    paper.register("action", None, _StoreOnce)
    paper.add_argument(
        "--out", type=Path, default=Path("figures"), metavar="DIR", help="default: figures"
    )
    paper.add_argument("--seed", type=int, default=1, help="default: 1")
    paper.set_defaults(run=_reproduce)

    search = commands.add_parser(
        "search", help="search SFT files for candidates or known sources, and set upper limits"
    )
    search._negative_number_matcher = re.compile(r"-\.?\d")  # so that -1e-10 is not an option
    search.register("action", None, _StoreOnce)
    add = search.add_argument
    band: dict[str, Any] = {"type": float, "nargs": 2, "metavar": ("LOW", "HIGH")}
    values: dict[str, Any] = {"type": number_or_range, "nargs": "+"}
    add("sfts", nargs="*", help="files, folders or glob patterns")
    add("--frequency", help="barycentric frequencies in Hz", **band)
    add("--par", type=Path, metavar="PATH", help="a pulsar's .par file, or a folder of them")
    add("--timing", choices=["pint"], help="with --par, take the rest of the phase from PINT")
    add("--sky", type=float, nargs=2, metavar=("RA", "DEC"), help="radians; default: all sky")
    add("--radius", type=float, help="search this many radians around --sky")
    add(
        "--mismatch",
        type=float,
        help="the grids' mismatch in bins; default: 0.5, 0.75 if coherent, 0.3 over an orbit",
    )
    add("--spindown", help="values in Hz/s, or LOW:HIGH; default: 0", **values)
    add("--spindown-range", help="every spin-down between these, in Hz/s", **band)
    add("--second-spindown", help="values in Hz/s^2, or LOW:HIGH; default: 0", **values)
    add(
        "--orbit",
        action="append",
        default=[],
        metavar="ELEMENT",
        help="PERIOD ASINI T_ASCENDING [ECCENTRICITY PERIAPSIS] in s, light s, GPS, rad; "
        "any may be LOW:HIGH",
        **values,
    )
    add("--reference-time", metavar="TIME", help="GPS or an ISO date; default: the first SFT's")
    add("--method", help="a method's name; default: circular, or full coherence with --par")
    add("--coherence", type=float, metavar="SECONDS", help="add SFTs coherently over this long")
    add("--follow-up", action="store_true", help="follow the candidates up to full coherence")
    add("--fit", nargs="*", metavar="NAME", help="the parameters that the follow-up refines")
    add("--effort", type=float, default=1.0, help="a factor on the follow-up's work; default: 1")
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
    add("--confidence", type=float, default=0.95, help="of the upper limits; default: 0.95")
    add("--part-width", type=float, metavar="WIDTH", help="search in parts of WIDTH Hz; default: 1")
    add("--scheduler", metavar="ADDRESS", help="run the parts on this Dask scheduler's workers")
    add("--no-verify", action="store_true", help="skip the checksums, and read only the band")
    add("--store", type=Path, metavar="DIR", help="keep progress here; the same command resumes")
    add("--out", type=Path, metavar="DIR", help="write the results here as netCDF and CSV")
    search.set_defaults(run=_search)
    return parser


def _window(text: str) -> WindowName:
    name, _, beta = text.partition(":")
    return (name, float(beta)) if beta else name


def _search(options: argparse.Namespace) -> None:
    run = run_search if options.par is None else run_targeted
    run(options)


def _reproduce(options: argparse.Namespace) -> None:
    atexit.register(gc.freeze)  # Python's last collection would add a twentieth to the time
    for path in reproduce(options.out, options.seed):
        print(path)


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
