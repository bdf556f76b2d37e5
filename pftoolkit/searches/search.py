"""One method's sweep of a bank, which candidates, limits and injection campaigns all start from."""

from typing import Any

import xarray as xr

from pftoolkit.banks.space import ParameterSpace
from pftoolkit.engine.engine import Setup
from pftoolkit.engine.sweep import LoudestTable, Sweep
from pftoolkit.execution import tasks
from pftoolkit.methods.registry import resolve_method
from pftoolkit.observation.observation import without_noise
from pftoolkit.sft.dataset import SFTs
from pftoolkit.storage import labels, stores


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
        self.engine = self.setup.engine(self.spectra, self.method.reading, progress)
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
