"""The kinds of data, by the names under which methods ask for them."""

from collections.abc import Callable

from pftoolkit.engine.coherent.kind import CoherentSums
from pftoolkit.engine.power.nearest_bin import NearestBinPower
from pftoolkit.engine.power.recombined import RecombinedPower
from pftoolkit.engine.protocol import DataKind
from pftoolkit.methods.base import Method

KINDS: dict[str, Callable[..., DataKind]] = {
    "nearest_bin_power": NearestBinPower,
    "recombined_power": RecombinedPower,
    "coherent_sums": CoherentSums,
}


def kind_read_by(method: Method) -> DataKind:
    return KINDS[method.data_kind](**method.data_settings())
