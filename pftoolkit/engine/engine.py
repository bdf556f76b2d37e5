"""From SFTs and a template bank to each method's SNR."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from pftoolkit import checks
from pftoolkit.banks.band import bins_read
from pftoolkit.banks.bank import Bank
from pftoolkit.banks.sampling import Sampling
from pftoolkit.banks.space import ParameterSpace
from pftoolkit.engine.coherent.plan import plan_for_phase
from pftoolkit.engine.coherent.sampling import stretch_sampling
from pftoolkit.engine.coherent.whitened import WhitenedSFTs
from pftoolkit.engine.power.plan import plan_for_power
from pftoolkit.engine.power.prepared import PreparedPower
from pftoolkit.engine.protocol import PreparedSFTs, TemplateSNRs, Weighting
from pftoolkit.engine.summation.direct import DirectSum
from pftoolkit.engine.summation.two_level import TwoLevelSum
from pftoolkit.geometry.tracks import midpoint_geometry
from pftoolkit.methods.base import Method
from pftoolkit.methods.filters import Reading
from pftoolkit.methods.registry import describe_methods
from pftoolkit.methods.sums import psi_grid
from pftoolkit.noise.spectra import Spectra
from pftoolkit.noise.vetoes import Veto
from pftoolkit.numerics.arrays import Array
from pftoolkit.observation.observation import observation_settings
from pftoolkit.sft.dataset import SFTs

SUMMATIONS = "auto", "direct", "two_level"
_DEFAULT_ANGLES = 8


class Summation(Protocol):
    """A way to sum a bank, as numbered tasks."""

    name: str
    kept: float  # of the SNR that the direct sum would give

    def __len__(self) -> int: ...

    def task(self, number: int) -> tuple[Array, range]:
        """Its rows, in order, and its columns."""

    def evaluate(
        self, rows: Array, columns: range, methods: list[Method], psi: Array
    ) -> Iterator[tuple[Array, list[tuple[Weighting, TemplateSNRs]]]]:
        """Some of the rows at a time, with each method's results."""


@dataclass(frozen=True)
class Engine:
    """Evaluates methods that read the same data. It is sent whole to Dask workers."""

    bank: Bank
    methods: list[Method]
    psi: Array
    data: PreparedSFTs
    summation: Summation
    bins_read: range

    def evaluate(
        self, rows: Array, columns: range
    ) -> Iterator[tuple[Array, list[tuple[Weighting, TemplateSNRs]]]]:
        return self.summation.evaluate(rows, columns, self.methods, self.psi)

    def with_data(self, data: PreparedSFTs) -> "Engine":
        """For other values in the same SFTs."""
        summation: Any = copy.copy(self.summation)
        summation.data = data
        return replace(self, data=data, summation=summation)

    def columns_reading(self, bins: range) -> slice:
        """The bank's frequencies at which some track can cross one of `bins`."""
        bank = self.bank
        first = bank.n_frequencies - 1 + (bins.start - self.bins_read.stop) * bank.columns_per_bin
        return slice(
            max(first, 0), max((bins.stop - self.bins_read.start) * bank.columns_per_bin + 1, 0)
        )


def sampling_of(sfts: SFTs, reading: Reading) -> Sampling:
    if reading.length is not None:
        return stretch_sampling(sfts.observation(), reading.length)
    geometry = midpoint_geometry(sfts.observation())
    return Sampling(1, sfts.t_sft, geometry.gps, geometry.velocity, np.zeros((3, 3)), 0.5)


def check_psi_is_used(psi: Any, methods: list[Method]) -> None:
    if psi is not None and not any(method.takes_psi for method in methods):
        raise ValueError(
            "psi is used by 'linear', 'generalized_1' and a WeightedSum of a function only; "
            "drop it or add one"
        )


class Setup:
    """A search's checked arguments, its bank and the noise of its band."""

    def __init__(
        self,
        sfts: SFTs,
        space: ParameterSpace,
        methods: list[Method],
        psi: Any = None,
        summation: str = "auto",
    ) -> None:
        check_psi_is_used(psi, methods)
        self.psi = (
            psi_grid(_DEFAULT_ANGLES)
            if psi is None
            else np.sort(checks.axis("psi", psi, checks.angle))
        )
        self.sfts, self.methods = sfts, methods
        self.summation = checks.choice("summation", summation, SUMMATIONS)
        for method in methods:
            method.check_search(sfts.window, sfts.t_sft)
        self.readings = list(dict.fromkeys(method.reading for method in methods))
        if any(reading != Reading() for reading in self.readings):
            sfts.assume_window()
        samplings = [sampling_of(sfts, reading) for reading in self.readings]
        self.bank = Bank.of(sfts, space, max(samplings, key=lambda x: x.fineness))
        margin = max((x.n_bins // 2 + 1 if x.n_bins else 0) + bool(x.length) for x in self.readings)
        self.bins_read = bins_read(self.bank, sfts, margin)

    def measure_noise(self, veto: Any, median_bins: int | None, progress: bool | None) -> Spectra:
        bands = Veto.checked(veto, self.sfts)
        return Spectra.measure(self.sfts, median_bins, self.bins_read, bands, progress)

    def data(self, spectra: Spectra, reading: Reading, progress: bool | None) -> PreparedSFTs:
        if reading.length is not None:
            return WhitenedSFTs(spectra, reading, self.bank.columns_per_bin)
        return PreparedPower(spectra, reading, self.bins_read, progress)

    def engine(self, spectra: Spectra, reading: Reading, progress: bool | None) -> Engine:
        return self.engine_on(self.data(spectra, reading, progress))

    def engine_on(self, data: Any) -> Engine:
        methods = [method for method in self.methods if method.reading == data.reading]
        return Engine(self.bank, methods, self.psi, data, self._summation(data), self.bins_read)

    def as_used_by(self, engine: Engine) -> "Setup":
        """A copy without the SFTs, which sums as `engine` does."""
        light = copy.copy(self)
        light.sfts, light.summation = self.sfts.rows(slice(0)), engine.summation.name
        return light

    def _summation(self, data: PreparedPower | WhitenedSFTs) -> Summation:
        if isinstance(data, WhitenedSFTs):
            return TwoLevelSum(data, self.bank, plan_for_phase(self.bank, data, self.summation))
        plan = plan_for_power(self.bank, data.geometry, data.table.n_phases, self.summation)
        return DirectSum(data, self.bank) if plan is None else TwoLevelSum(data, self.bank, plan)

    def settings(self, spectra: Spectra, engines: list[Engine]) -> dict[str, Any]:
        takes_psi = any(method.takes_psi for method in self.methods)
        return {
            **observation_settings(spectra.observation),
            **self.bank.settings(),
            **({"psi_grid": str(self.psi.tolist())} if takes_psi else {}),
            "methods": ", ".join(method.name for method in self.methods),
            "method_settings": describe_methods(self.methods),
            "summation": ", ".join(engine.summation.name for engine in engines),
            "veto": str(spectra.veto),
            "median_bins": spectra.median_bins,
        }
