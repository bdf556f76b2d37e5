"""Survivors that are only a louder survivor's signal, seen again from another template."""

from collections.abc import Sequence
from dataclasses import replace

from pftoolkit.followup.full_coherence import FittedSource, FullyCoherent
from pftoolkit.followup.stages import Ladder
from pftoolkit.followup.verdicts import DUPLICATE, Outcome
from pftoolkit.geometry.template import Template

# A candidate is a duplicate if it keeps less than this fraction of its 2F without the louder ones.
_MIN_FRACTION_OF_OWN_TWO_F = 0.5


def with_duplicates_marked(outcomes: Sequence[Outcome], ladders: Sequence[Ladder]) -> list[Outcome]:
    """A survivor must remain one without the louder survivors.

    The outcomes come in order of merit, each with the ladder that it climbed.
    """
    # Each ladder's data are whitened and vetoed in their own way, so a source is fitted in each.
    louder: dict[Ladder, list[FittedSource]] = {ladder: [] for ladder in ladders}
    marked = []
    for outcome, own in zip(outcomes, ladders, strict=True):
        if outcome.survived:
            left = _without(louder[own], own, outcome.template)
            needed = max(own.least_two_f, _MIN_FRACTION_OF_OWN_TWO_F * outcome.two_f)
            if left.sums().two_f > needed:
                for ladder, sources in louder.items():
                    there = left if ladder is own else _without(sources, ladder, outcome.template)
                    sources.append(there.fitted_source())
            else:
                outcome = replace(outcome, verdict=DUPLICATE)
        marked.append(outcome)
    return marked


def _without(sources: Sequence[FittedSource], ladder: Ladder, template: Template) -> FullyCoherent:
    coherent = FullyCoherent(ladder.data, template, ladder.whole_run)
    for source in sources:
        coherent.subtract(source)
    return coherent
