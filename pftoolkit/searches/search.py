"""The one search object. Every public search, and the command, is a thin layer over it.

It takes the SFTs through the packages in order, each step when it is first asked for:

    bank (banks/) -> spectra (noise/) -> engines (engine/) -> the table of the loudest templates.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pftoolkit.data.geometry.tracks import midpoint_geometry
from pftoolkit.data.noise import loud_sources
from pftoolkit.data.noise.spectra import Spectra
from pftoolkit.data.noise.vetoes import Veto, Vetoes
from pftoolkit.data.observation.observation import observation_settings, without_noise
from pftoolkit.data.sft.dataset import SFTs
from pftoolkit.data.sft.source import Source, warn_if_out_of_date
from pftoolkit.methods.base import Method
from pftoolkit.methods.registry import describe_methods
from pftoolkit.methods.sums import psi_grid
from pftoolkit.searches.arguments import option_arguments, space_arguments
from pftoolkit.searches.banks.band import bins_read
from pftoolkit.searches.banks.bank import Bank
from pftoolkit.searches.banks.sky_cells import NO_CELLS, SkyCells
from pftoolkit.searches.banks.space import ParameterSpace
from pftoolkit.searches.engine.engine import Engine, kind_read_by
from pftoolkit.searches.engine.protocol import SUMMATIONS, DataKind
from pftoolkit.searches.engine.sweep import Keeper, LoudestTable, Sweep
from pftoolkit.searches.trials_factor import TrialsFactor
from pftoolkit.support import checks
from pftoolkit.support.checks.types import Client, Numbers
from pftoolkit.support.execution import tasks
from pftoolkit.support.numerics.arrays import Array
from pftoolkit.support.numerics.lazy import lazy
from pftoolkit.support.storage import labels

# The angles that a method with a template psi tries by default. They leave at most pi/32, which is
# half of the paper's mismatch.
_DEFAULT_N_PSI = 8


class Search:
    """A search of some SFTs with some methods. `arguments.py` says what each option means.

    Making one checks the arguments and lays out the bank.

    Attributes:
        kinds: the kinds of data that the methods read, each once.
        bins_read: the SFT bins that the bank's tracks cross, with the margin that the kinds need.
    """

    def __init__(
        self,
        sfts: xr.Dataset | SFTs,
        space: ParameterSpace,
        methods: Sequence[Method],
        *,
        psi: Numbers | None = None,
        summation: str = "auto",
        veto: Vetoes = (),
        median_bins: int | None = None,
        client: Client | None = None,
        progress: bool | None = None,
    ) -> None:
        """Nothing slow happens here, so a slip in an argument is refused at once."""
        tasks.check_options(client, progress)
        self.client = client
        self.progress = progress
        self.sfts = SFTs.from_dataset(sfts)
        self.methods = methods
        self.psi = checked_psi(psi, methods)
        self.summation: str = checks.choice("summation", summation, SUMMATIONS)
        self.veto = Veto.checked(veto, self.sfts)
        self.asked_median_bins = median_bins  # the noise estimate checks it against the band
        self._table: LoudestTable | None = None

        for method in methods:
            method.check_search(self.sfts.window, self.sfts.t_sft)
        self.kinds = list(dict.fromkeys(kind_read_by(method) for method in methods))
        if any(kind.needs_window for kind in self.kinds):
            self.sfts.assume_window()

        # The methods share one bank, which is fine enough for the most demanding of them.
        observation = self.sfts.observation()
        samplings = [kind.sampling(observation) for kind in self.kinds]
        self.bank = Bank.of(self.sfts, space, max(samplings, key=lambda each: each.fineness))
        margin = max(kind.margin_bins for kind in self.kinds)
        self.bins_read = bins_read(self.bank, self.sfts, margin)

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any], methods: Sequence[Method]) -> "Search":
        """From a public function's `locals()`, which hold `sfts` and any shared arguments."""
        space = ParameterSpace.checked(**space_arguments(arguments))
        return cls(arguments["sfts"], space, methods, **option_arguments(arguments))

    @classmethod
    def of_source(
        cls, source: Source, arguments: Mapping[str, Any], methods: Sequence[Method]
    ) -> "Search":
        """The search of a known source's one template. `arguments` hold `sfts` and the options."""
        space = ParameterSpace.of_source(source)
        search = cls(arguments["sfts"], space, methods, **option_arguments(arguments))
        warn_if_out_of_date(source, search.sfts.start)
        return search

    @lazy
    def spectra(self) -> Spectra:
        """The SFTs that are fit to use, with their noise near the bins that are read."""
        return Spectra.measure(
            self.sfts, self.asked_median_bins, self.bins_read, self.veto, self.progress
        )

    @lazy
    def engines(self) -> list[Engine]:
        """One for each of `kinds`."""
        return [self._engine_for(kind) for kind in self.kinds]

    def _engine_for(self, kind: DataKind) -> Engine:
        methods = [
            method.for_sfts(self.sfts, self.spectra.sfts)
            for method in self.methods
            if kind_read_by(method) == kind
        ]
        data = kind.prepare(self.spectra, self.bank, self.bins_read, self.progress)
        summation = data.summation(self.bank, self.summation)
        return Engine(self.bank, methods, self.psi, summation, self.bins_read)

    def forget_engines(self) -> None:
        """Call this after subtracting sources, so that later steps prepare the data afresh."""
        vars(self).pop("engines", None)

    def correct_noise(self, bank: Bank, snr: Array, rows: Array) -> Array:
        """Estimate the noise again without any loud sources. Returns the columns that this changes.

        `snr` and `rows` are those of the loudest template in each column of `bank`, which is the
        search's own or a part of its sky.
        """
        spectra = self.spectra
        engine = self.engines[0]  # all have the same bank and bins
        geometry = midpoint_geometry(spectra.observation)

        # Among the columns whose tracks can cross each other, only the loudest is taken.
        tracks = []
        remaining = snr.copy()
        while remaining.max() > 0:
            column = int(remaining.argmax())
            track = bank.templates(rows[column], column).track(geometry) * bank.t_sft
            if not loud_sources.is_loud(spectra, track):
                break
            tracks.append(track)
            remaining[column] = 0
            remaining[engine.columns_crossing(range(int(track.min()), int(track.max()) + 2))] = 0

        is_changed = np.zeros(snr.size, dtype=bool)
        self.spectra = loud_sources.with_noise_unraised(spectra, tracks)
        if self.spectra is not spectra:
            self.forget_engines()
            for track in tracks:
                is_changed[engine.columns_crossing(loud_sources.bins_raised(spectra, track))] = True
        return is_changed

    @lazy
    def settings(self) -> dict[str, Any]:
        """What a result records of the search."""
        takes_psi = any(method.takes_psi for method in self.methods)
        return {
            **observation_settings(self.spectra.observation),
            **self.bank.settings(),
            **({"psi_grid": str(self.psi.tolist())} if takes_psi else {}),
            "methods": ", ".join(method.name for method in self.methods),
            "method_settings": describe_methods(self.methods),
            "summation": ", ".join(engine.summation.name for engine in self.engines),
            "veto": str(self.veto),
            "median_bins": self.spectra.median_bins,
        }

    def store_settings(self) -> dict[str, Any]:
        """What a store must match: the data themselves, not noise levels whose last bit varies."""
        sfts = self.spectra.nonzero_sfts
        described = f"{sfts.window} {sfts.first_bin} {self.spectra.observation.detectors}"
        digest = labels.digest(sfts.strain, sfts.start, sfts.detector, described)
        return without_noise(self.settings) | {"sfts_digest": digest}

    # The rest is for a search with one method.

    @property
    def kind(self) -> DataKind:
        (kind,) = self.kinds
        return kind

    @property
    def engine(self) -> Engine:
        (engine,) = self.engines
        return engine

    @property
    def sweep(self) -> Sweep:
        return Sweep(self.engine, self.client, self.progress)

    @lazy
    def trials_factor(self) -> TrialsFactor:
        return TrialsFactor.of(self.bank, self.engine.data)

    def table(self, store: Keeper | None = None, cells: SkyCells = NO_CELLS) -> LoudestTable:
        """The loudest templates. The first call sweeps the bank, with its progress in `store`."""
        if self._table is None:
            self._table = self.sweep.run(store, cells)
            is_changed = self.correct_noise(self.bank, *self._table.by_column())
            self.sweep.repeat(self._table, np.broadcast_to(is_changed, self._table.snr.shape))
        return self._table


def check_psi_is_used(psi: object, methods: Sequence[Method]) -> None:
    if psi is not None and not any(method.takes_psi for method in methods):
        raise ValueError(
            "psi is used by 'linear', 'generalized_1' and a WeightedSum of a function only; "
            "drop it or add one"
        )


def checked_psi(psi: Numbers | None, methods: Sequence[Method]) -> Array:
    """In rising order, since significances take consecutive angles to be neighbours."""
    check_psi_is_used(psi, methods)
    if psi is None:
        return psi_grid(_DEFAULT_N_PSI)
    return np.sort(checks.axis("psi", psi, checks.angle))


# The warning for a known source whose power is there, but does not add up coherently.
#
# A coherent result would then say that the source is far weaker than its power shows it to be.

# The power along one known track is beyond doubt above this SNR.
TELLING_SNR = 6


def warn_of_lost_phase(frequency: float, snr: float, consequence: str) -> None:
    """`snr` is that of the power. `consequence` says what not to trust."""
    checks.warn(
        f"the track at {frequency:.6f} Hz has power with an SNR of {snr:.1f}, which does not add "
        f"up coherently, so {consequence}; check that the ephemeris holds for these data, that the "
        "SFTs have their true phases, and that no line lies on the track"
    )
