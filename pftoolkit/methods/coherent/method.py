"""PowerFlux on SFTs that are added coherently over a stretch before they are squared.

This file defines the method. `trials.py` simulates it, `predictor.py` predicts
it, `engine/coherent/` searches with it, and docs/coherent.md derives it.
"""

from __future__ import annotations

import math

from pftoolkit.data.observation.stretches import Stretches
from pftoolkit.data.sft.windows import Window
from pftoolkit.methods.base import Estimator, Evaluator, Method, Predictor, TrialSetup, check_name
from pftoolkit.methods.coherent.predictor import CoherentPredictor
from pftoolkit.methods.coherent.trials import FrequencyBank
from pftoolkit.methods.matched import DEFAULT_BINS
from pftoolkit.methods.population import Draws
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Number

# A bound on a trial's cost in passes over the SFTs. Drawing the bins takes this many, and the bank
# of frequencies one more for each of these seconds of a stretch. It sizes the chunks of a run, so
# stores that are unfinished rely on it.
_COST_OF_BINS = 30
_SECONDS_PER_PASS = 1000
# A run of unknown length is costed as if it lasted this many seconds.
_TYPICAL_RUN = 30 * 86400


class Coherent(Method):
    """Coherent PowerFlux: add the SFTs of each stretch with their phases, and then square.

    A stretch is what the field calls a coherent segment.

    Each SFT's bins are recombined at the template's frequency and lose its phase, which
    gives z. With the antenna patterns a and b, and the noise PSD S, the SFTs of all
    detectors in a stretch give

        Fa = sum a z / S,        Fb = sum b z / S.

    The statistic is |Fa|^2 + |Fb|^2 summed over the stretches, scaled to mean 0 and
    deviation 1 in noise. A simulation takes its largest value over frequencies that span
    the mismatch. See docs/coherent.md.

    Args:
        length: the length of a stretch in seconds, which must be at least that of an SFT.
            `numpy.inf` makes the whole run one stretch.
        name: the label that the method has in results. By default it is one such as
            "coherent_4h", or "fully_coherent".

    Example:
        >>> pf.Coherent(4 * 3600)
        Coherent(name='coherent_4h', length=14400.0)
    """

    data_kind = "coherent_sums"
    signs_cos_iota = True
    bins_read = DEFAULT_BINS

    def __init__(self, length: Number, name: str | None = None) -> None:
        self.length = checks.coherence("length", length)
        is_whole_run = math.isinf(self.length)
        usual_name = "fully_coherent" if is_whole_run else f"coherent_{self.length / 3600:g}h"
        self.name = usual_name if name is None else check_name(name)
        seconds = _TYPICAL_RUN if is_whole_run else self.length
        self.cost = _COST_OF_BINS + seconds / _SECONDS_PER_PASS

    def settings(self) -> dict[str, float]:
        return {"length": self.length}

    def data_settings(self) -> dict[str, float]:
        return {"length": self.length}

    def check_search(self, window: Window, t_sft: float) -> None:
        if self.length < t_sft:
            raise ValueError(
                f"{self.name!r} has stretches of {self.length:g} s, shorter than the SFTs of "
                f"{t_sft:g} s; its length is in seconds"
            )

    def prepare(self, setup: TrialSetup) -> Evaluator:
        return self._bank(setup).statistic

    def estimator(self, setup: TrialSetup, corrected: bool) -> Estimator:
        return self._bank(setup).estimates

    def predictor(self, setup: TrialSetup, draws: Draws) -> Predictor:
        return CoherentPredictor(setup, self._stretches(setup), draws)

    def _bank(self, setup: TrialSetup) -> FrequencyBank:
        return FrequencyBank(setup, self._stretches(setup))

    def _stretches(self, setup: TrialSetup) -> Stretches:
        self.check_search(setup.window, setup.t_sft)
        if not setup.window.is_flat:
            raise ValueError(
                f"{self.name!r} is simulated and predicted on rectangular SFTs only; for "
                f"{setup.window} ones, use injection_campaign"
            )
        return Stretches(setup.start, setup.t_sft, self.length)
