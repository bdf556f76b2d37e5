"""The kinds of data, by the names under which methods ask for them."""

from collections.abc import Callable

from pftoolkit.methods.base import Method
from pftoolkit.searches.engine.coherent.coherent_kind import CoherentSums
from pftoolkit.searches.engine.power.nearest_bin import NearestBinPower
from pftoolkit.searches.engine.power.recombined import RecombinedPower
from pftoolkit.searches.engine.protocol import DataKind

KINDS: dict[str, Callable[..., DataKind]] = {
    "nearest_bin_power": NearestBinPower,
    "recombined_power": RecombinedPower,
    "coherent_sums": CoherentSums,
}


def kind_read_by(method: Method) -> DataKind:
    return KINDS[method.data_kind](**method.data_settings())
