from contextlib import nullcontext
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from hypothesis import settings

import pftoolkit as pf

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="run the studies at their full length")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`-m study` selects the tests that `--full` lengthens."""
    for item in items:
        if "trial_count" in item.fixturenames:
            item.add_marker("study")


@pytest.fixture
def trial_count(request):
    """Chooses between a study's two lengths. Its tolerances follow from the count."""
    return lambda quick, full: full if request.config.getoption("--full") else quick


@pytest.fixture
def in_full_only(trial_count):
    """For a study that has no shorter form."""
    if not trial_count(False, True):
        pytest.skip("a long study, which runs with --full")


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the outside data in ../shared/data is absent")
    return folder


@pytest.fixture(scope="session")
def week():
    return pf.Observation.contiguous("H1", 336)


@pytest.fixture(scope="session")
def network():
    """Two detectors with gaps and noise that varies by a factor of ten in power."""
    rng = np.random.default_rng(0)
    starts = {x: 1.24e9 + 1800 * np.sort(rng.choice(900, 150, replace=False)) for x in ("H1", "L1")}
    asd = {x: 1e-23 * 10 ** rng.uniform(0, 0.5, 150) for x in starts}
    return pf.Observation.from_timestamps(starts, asd=asd)


@pytest.fixture(scope="session")
def noise(network):
    """A module that needs other noise defines its own."""
    return pf.simulate_sfts(network, (99.8, 100.2), seed=1)


@pytest.fixture(scope="session")
def loud(noise):
    return pf.inject(noise, pf.Source(100.0, 1.0, 0.4, 2e-24, 0.2, 0.3))


@pytest.fixture(scope="session")
def small_trials(week):
    return pf.simulate(week, [0.0, 0.8], [1, 2, 4, 8], 400, 2000, seed=1)


@pytest.fixture(params=["old defaults", "new defaults"])
def concat_defaults(request):
    is_known = "use_new_combine_kwarg_defaults" in xr.core.options.OPTIONS
    if request.param == "new defaults" and not is_known:
        pytest.skip("this xarray has only the old defaults")
    is_new = request.param == "new defaults"
    with xr.set_options(use_new_combine_kwarg_defaults=is_new) if is_known else nullcontext():
        yield
    plt.close("all")
