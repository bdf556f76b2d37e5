"""Importing pftoolkit changes nothing for anyone else's xarray objects."""

import importlib
import json

import xarray as xr

from helpers import foreign_xarray
from helpers.project import ROOT, python
from pftoolkit.support.storage import guards

BEFORE_AND_AFTER = """
import json, sys
from helpers.foreign_xarray import outcomes
outcomes([0])  # what the first use imports may warn, and only once
assert "pftoolkit" not in sys.modules
before = outcomes(range(40))
import pftoolkit
print(json.dumps([before, outcomes(range(40))]))
"""


def test_values_errors_and_warnings_are_the_same_with_and_without_the_import():
    before, after = json.loads(python(BEFORE_AND_AFTER, cwd=ROOT / "tests"))
    assert after == before

    # The cases must reach all three.
    values, warnings = zip(*before.values(), strict=True)
    assert 0.1 < sum("Error(" in value for value in values) / len(values) < 0.5
    assert any("MergeError" in value for value in values)
    assert any(warnings)
    assert len(before) == 40 * len(foreign_xarray.OPERATIONS)


def guarded_functions():
    modules = [importlib.import_module(f"xarray.structure.{x}") for x in ("concat", "merge")]
    owners = (xr.Dataset, xr.DataArray, *modules)
    members = (getattr(owner, name) for owner in owners for name in vars(owner))
    return [x for x in members if hasattr(x, "is_guarded_by_pftoolkit")]


def test_installing_twice_changes_nothing():
    once = guarded_functions()
    guards.install()
    importlib.reload(guards).install()
    assert guarded_functions() == once
    assert len(once) == 6
