"""One method's sweep of a bank, which candidates, limits and injection campaigns all start from."""

from typing import Any

import numpy as np
import xarray as xr

from pftoolkit import checks
from pftoolkit.banks.band import bins_read
from pftoolkit.banks.bank import Bank
from pftoolkit.banks.space import ParameterSpace
from pftoolkit.engine.engine import Engine
from pftoolkit.engine.kinds import kind_read_by
from pftoolkit.engine.protocol import SUMMATIONS, DataKind
from pftoolkit.engine.sweep import LoudestTable, Sweep
from pftoolkit.execution import tasks
from pftoolkit.methods.base import Method
from pftoolkit.methods.registry import describe_methods, resolve_method
from pftoolkit.methods.sums import psi_grid
from pftoolkit.noise.spectra import Spectra
from pftoolkit.noise.vetoes import Veto
from pftoolkit.observation.observation import observation_settings, without_noise
from pftoolkit.sft.dataset import SFTs
from pftoolkit.storage import labels, stores

_DEFAULT_ANGLES = 8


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
        self.kinds = list(dict.fromkeys(map(kind_read_by, methods)))
        if any(kind.needs_window for kind in self.kinds):
            sfts.assume_window()
        samplings = [kind.sampling(sfts.observation()) for kind in self.kinds]
        self.bank = Bank.of(sfts, space, max(samplings, key=lambda x: x.fineness))
        self.bins_read = bins_read(self.bank, sfts, max(kind.margin_bins for kind in self.kinds))

    def measure_noise(self, veto: Any, median_bins: int | None, progress: bool | None) -> Spectra:
        bands = Veto.checked(veto, self.sfts)
        return Spectra.measure(self.sfts, median_bins, self.bins_read, bands, progress)

    def engine(self, spectra: Spectra, kind: DataKind, progress: bool | None) -> Engine:
        methods = [method for method in self.methods if kind_read_by(method) == kind]
        data = kind.prepare(spectra, self.bank, self.bins_read, progress)
        summation = data.summation(self.bank, self.summation)
        return Engine(self.bank, methods, self.psi, summation, self.bins_read)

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


class Search:
    """The noise is measured at once, and the bank is swept when `table` is first asked for."""

    def __init__(
        self,
        sfts: xr.Dataset,
        space: ParameterSpace,
        method: Any,
        *,
        psi: Any = None,
        veto: Any = (),
        median_bins: int | None = None,
        summation: str = "auto",
        client: Any = None,
        progress: bool | None = None,
    ) -> None:
        tasks.check_options(client, progress)
        self.method, self.options = resolve_method(method), {"client": client, "progress": progress}
        self.setup = Setup(SFTs.from_dataset(sfts), space, [self.method], psi, summation)
        self.bank, self.spectra = (
            self.setup.bank,
            self.setup.measure_noise(veto, median_bins, progress),
        )
        self.engine = self.setup.engine(self.spectra, self.setup.kinds[0], progress)
        self.settings = self.setup.settings(self.spectra, [self.engine])
        self.sweep = Sweep(self.engine, client, progress)
        self._table: LoudestTable | None = None

    def table(self, store: stores.Store | None = None) -> LoudestTable:
        if self._table is None:
            self._table = self.sweep.run(store)
        return self._table

    def identity(self) -> dict[str, Any]:
        """What a store must match: the data itself, not noise levels that vary in the last bit."""
        sfts = self.spectra.nonzero_sfts
        described = f"{sfts.window} {sfts.first_bin} {self.spectra.observation.detectors}"
        digest = labels.digest(sfts.strain, sfts.start, sfts.detector, described)
        return without_noise(self.settings) | {"sfts_digest": digest}
