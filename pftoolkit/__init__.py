"""PowerFlux methods for continuous gravitational waves.

The names in `__all__`, and those in `pftoolkit.plot.__all__`, are the public interface. The
subpackages are internal.
"""

from pftoolkit import old_pickles as _old_pickles
from pftoolkit import plot
from pftoolkit.data.ephemerides.ephemeris import read_par
from pftoolkit.data.geometry.antenna import antenna_pattern
from pftoolkit.data.geometry.orbit import Orbit
from pftoolkit.data.geometry.parameters import Range
from pftoolkit.data.geometry.sky import SkyPatch
from pftoolkit.data.geometry.tracks import doppler
from pftoolkit.data.noise.lines import find_lines
from pftoolkit.data.noise.spectra import noise_psd, observation_from_sfts
from pftoolkit.data.observation.detectors import Detector
from pftoolkit.data.observation.linelists import read_line_list
from pftoolkit.data.observation.noise_curves import read_noise_curve
from pftoolkit.data.observation.observation import Observation
from pftoolkit.data.sft.reading import read_sfts
from pftoolkit.data.sft.source import Source
from pftoolkit.data.sft.strain import sfts_from_strain
from pftoolkit.data.sft.synthesis import inject, simulate_sfts
from pftoolkit.data.sft.writing import write_sfts
from pftoolkit.methods.coherent.method import Coherent
from pftoolkit.methods.custom import Statistic, WeightedSum
from pftoolkit.methods.matched import Matched
from pftoolkit.methods.optimal import Optimal
from pftoolkit.methods.powerflux import PsiGrid
from pftoolkit.montecarlo.analysis.combining import pool, sweep
from pftoolkit.montecarlo.analysis.efficiencies import compare, efficiency, sensitivity
from pftoolkit.montecarlo.analysis.prediction import predict_efficiency
from pftoolkit.montecarlo.simulation import simulate
from pftoolkit.searches.along_track import along_track
from pftoolkit.searches.campaign import injection_campaign
from pftoolkit.searches.candidates import find_candidates
from pftoolkit.searches.estimation import estimate
from pftoolkit.searches.followup.follow_up import follow_up
from pftoolkit.searches.grid import search
from pftoolkit.searches.limits import upper_limit
from pftoolkit.searches.planning.cost import search_cost
from pftoolkit.searches.posteriors.posterior import posterior
from pftoolkit.searches.surveys.survey import survey
from pftoolkit.support.storage import guards as _guards
from pftoolkit.support.storage.files import load, save
from pftoolkit.version import __version__

_guards.install()
_old_pickles.register()

__all__ = [
    "Coherent",
    "Detector",
    "Matched",
    "Observation",
    "Optimal",
    "Orbit",
    "PsiGrid",
    "Range",
    "SkyPatch",
    "Source",
    "Statistic",
    "WeightedSum",
    "__version__",
    "along_track",
    "antenna_pattern",
    "compare",
    "doppler",
    "efficiency",
    "estimate",
    "find_candidates",
    "find_lines",
    "follow_up",
    "inject",
    "injection_campaign",
    "load",
    "noise_psd",
    "observation_from_sfts",
    "plot",
    "pool",
    "posterior",
    "predict_efficiency",
    "read_line_list",
    "read_noise_curve",
    "read_par",
    "read_sfts",
    "save",
    "search",
    "search_cost",
    "sensitivity",
    "sfts_from_strain",
    "simulate",
    "simulate_sfts",
    "survey",
    "sweep",
    "upper_limit",
    "write_sfts",
]
