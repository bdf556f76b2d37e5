"""Each rule of `decide`, on both sides of its threshold, and the order of the rules."""

import re
from dataclasses import replace

import numpy as np
import pytest

from helpers.project import ROOT
from pftoolkit.searches.followup.fitting.false_alarm import (
    NoisePeaks,
    SearchRecord,
    Significance,
    Threshold,
)
from pftoolkit.searches.followup.judging.verdicts import Behaviour, Evidence, Strength, decide

LOUD = SearchRecord(n_templates=1, keep=1, snr=20, band_false_alarm=1e-9)
# With nothing fitted, 2F is chi-squared. It passes half of a false alarm of 1 % from 14.86 on.
NOISE = NoisePeaks(LOUD, refinements=np.zeros(0), n_degrees=100)
UNCONFIRMED = Significance(None, NOISE)


def verdict(two_f=1000.0, threshold=Threshold(), **changes):  # noqa: B008
    """That of a steady source that two detectors see alike, with some changes."""
    strength = Strength(LOUD, Significance(LOUD, NOISE), False, False, two_f, two_f)
    halves = np.full(2, two_f / 2)
    behaviour = Behaviour(True, True, two_f, halves, halves, False, two_f_of_lines=-100)
    strength = replace(strength, **{x: changes.pop(x) for x in vars(strength) if x in changes})
    behaviour = replace(behaviour, **changes)
    is_measured = strength.passes_by_itself(threshold)
    return decide(Evidence(strength, behaviour if is_measured else None), threshold)


@pytest.mark.parametrize(
    "changes, expected",
    [
        ({}, "survived"),
        ({"two_f": 14.9, "significance": UNCONFIRMED}, "survived"),
        ({"two_f": 14.8, "significance": UNCONFIRMED}, "faded"),
        ({"two_f": 14.8, "significance": UNCONFIRMED, "meets_a_source": True}, "duplicate"),
        ({"two_f": 14.8, "meets_a_source": True}, "undecided"),
        ({"two_f": 19.9, "search": LOUD._replace(on_line=True)}, "survived"),
        ({"two_f": 19.7, "search": LOUD._replace(on_line=True)}, "undecided"),
        ({"threshold": Threshold(least_two_f=1001)}, "faded"),
        ({"two_f": np.nan, "is_vetoed": True}, "vetoed"),
        ({"two_f": np.nan, "is_vetoed": True, "meets_a_source": True}, "duplicate"),
        ({"own_two_f": 14.9}, "survived"),
        ({"own_two_f": 14.8}, "duplicate"),
        ({"two_f": 20, "own_two_f": 10.1}, "survived"),
        ({"two_f": 20, "own_two_f": 9.9}, "duplicate"),
        ({"detector_two_f": np.array([126, 874])}, "survived"),
        ({"detector_two_f": np.array([124, 876])}, "one detector"),
        ({"detector_two_f": np.array([200, 1001])}, "one detector"),
        ({"detector_two_f": np.array([200, 999])}, "inconsistent"),
        ({"detector_two_f": np.array([500, 533])}, "survived"),
        ({"detector_two_f": np.array([500, 535])}, "inconsistent"),
        ({"two_f_of_lines": 977}, "survived"),
        ({"two_f_of_lines": 979}, "undecided"),
        ({"two_f_of_lines": 1029}, "undecided"),
        ({"two_f_of_lines": 1031}, "stationary"),
        ({"two_f_of_lines": np.nan, "is_plainly_a_line": True}, "stationary"),
        ({"is_steady": False}, "unsteady"),
    ],
)
def test_each_rule_sets_in_at_its_threshold(changes, expected):
    assert verdict(**changes) == expected


def test_detectors_are_compared_only_where_a_steady_source_fits():
    unsteady = {"is_steady": False, "detector_two_f": np.array([500, 600])}
    assert verdict(**unsteady) == "inconsistent"
    assert verdict(**unsteady, is_steady_while_on=False) == "unsteady"


def test_the_rules_stand_in_the_order_of_the_manuals_table():
    """Each fault is added to those of all later rules, and must outrank them."""
    faults = {
        "survived": {},
        "undecided": {"two_f_of_lines": 1000},
        "unsteady": {"is_steady": False},
        "inconsistent": {"detector_two_f": np.array([500, 600])},
        "stationary": {"two_f_of_lines": 2000},
        "one detector": {"detector_two_f": np.array([1, 1100])},
        "faded": {"threshold": Threshold(least_two_f=2000)},
        "vetoed": {"is_vetoed": True},
        "duplicate": {"meets_a_source": True},
    }
    changes = {}
    for expected, fault in faults.items():
        changes |= fault
        assert verdict(**changes) == expected
    table = (ROOT / "docs/follow-up.md").read_text().split("## Verdicts")[1].split("\n## ")[0]
    assert re.findall(r"^\| `([a-z ]+)` \| [A-Z]", table, re.M)[1:] == list(faults)[::-1]
