"""`pftoolkit search --par`: from SFT files to a known source's 2F, amplitudes and limit."""

import math
from argparse import Namespace

from pftoolkit.commands.options import method_of, sfts_and_vetoes
from pftoolkit.commands.report import report, result_folder
from pftoolkit.commands.search_command import report_estimate
from pftoolkit.data.ephemerides.ephemeris import read_par
from pftoolkit.methods.coherent.method import Coherent
from pftoolkit.searches.banks.space import ParameterSpace
from pftoolkit.searches.followup.follow_up import follow_up
from pftoolkit.searches.limits import upper_limit

# The options that have a use with one known template.
_USED = {"sfts", "par", "fit", "method", "coherence", "window", "out"}


def run_targeted(options: Namespace) -> None:
    """The estimate and the limit are at the file's template, whatever the follow-up fits."""
    _refuse_options_of_a_search(options)
    method = method_of(options, default=Coherent(math.inf))
    source = read_par(options.par)

    with result_folder(options.out) as folder:
        sfts, veto = sfts_and_vetoes(options, ParameterSpace.of_source(source))
        followed = follow_up(sfts, source, veto=veto, fit=options.fit)
        report("follow_up", followed, "candidate", folder)
        report_estimate(sfts, source, veto, refine=False, folder=folder)
        limit = upper_limit(sfts, source, method=method, veto=veto)
        report("upper_limits", limit.expand_dims("band"), "band", folder)


def _refuse_options_of_a_search(options: Namespace) -> None:
    given = {*options.given_values, *(name for name in ("orbit", "cost") if getattr(options, name))}
    if unused := sorted(given - _USED):
        flags = ", ".join("--" + name.replace("_", "-") for name in unused)
        raise ValueError(
            f"--par gives one template, so it cannot use {flags}; leave out one or the other"
        )
